//! IEEE 754 arithmetic in 32, 64 and 80 bits, computed in integers so that the host never shows.
