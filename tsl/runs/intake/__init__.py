"""Decide what each arriving row is: new, known, late, revised, or impossible."""
