"""The error estimate, features of the data, and the verdict."""
