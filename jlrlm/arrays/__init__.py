"""Small operations on arrays that several models share."""
