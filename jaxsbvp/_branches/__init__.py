"""Families of solutions: round their folds, at a fold, and all those of one problem."""
