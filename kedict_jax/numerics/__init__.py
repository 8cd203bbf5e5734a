"""Array functions that know no kernel or measure. Private to the library."""
