"""Evolutions that are periodic along every space axis, and whose stiff part is constant."""
