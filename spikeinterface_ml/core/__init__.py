"""What the three methods share. Private: names here may change between releases."""
