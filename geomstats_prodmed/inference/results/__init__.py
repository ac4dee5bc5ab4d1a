"""What `infer`, `bootstrap` and `compare` return: views of one table of effects."""
