"""The signed likelihood ratio, the counting statistics and their minimum over regions."""
