"""How Python becomes compiled code, and when it need not. Nothing here knows of equations."""
