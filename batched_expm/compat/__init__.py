"""The peers' functions with their exact signatures, so that an assignment swaps them out.

Each module here imports its library, and the main package imports none of them.
"""
