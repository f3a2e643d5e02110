"""From users' files and iterables to a `Corpus`, with its factors and weights."""
