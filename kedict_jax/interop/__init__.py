"""What ties the library to others, and to its own earlier releases."""
