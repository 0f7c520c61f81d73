"""Block algebra and the elimination of the shooting system. It never sees a user's function.

So its compiled kernels serve every problem of one shape. Arrays are laid out as
`(slot, *block, lanes)` with one path per lane: a turn of a loop reads contiguous memory, and
every operation fills the vector units.
"""
