"""Functions of numbers, which know no kernel or measure."""
