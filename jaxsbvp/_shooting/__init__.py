"""Multiple shooting for one flat problem: real, Stratonovich, with multi-point conditions.

Paths are solved a chunk at a time. Within a chunk, arrays are laid out as
`(time, *block, lanes)` with one path per lane, so that a step of the scan reads contiguous
memory and every operation fills the vector units.
"""
