"""What only format versions 1 and 2 need. Frozen: a change here changes what old files answer.

Those versions stored no decisions, so their fits derive them again, with copies of the heuristics
of their time. The copies must not follow the originals in the other folders.
"""
