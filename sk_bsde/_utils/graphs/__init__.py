"""Graphs that are traced once for all fits of the same form, with their numbers as inputs.

A function is traced on stand-ins of the objects that it reads. Each float, array and variable
among them becomes an input of the graph, and all else that it reads is noted in a recipe. The
graph serves another function if following the recipe there reads the same.
"""
