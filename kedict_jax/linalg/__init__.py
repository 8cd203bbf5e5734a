"""Dense linear algebra, on the host or on a device."""
