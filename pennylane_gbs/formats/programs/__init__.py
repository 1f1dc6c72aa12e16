"""Strawberry Fields and Blackbird programs, to and from plain lists of gates."""
