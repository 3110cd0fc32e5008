"""Truncated power series along the last axis, by FFT."""


def fast_length(least: int) -> int:
    """The smallest even length from `least` up whose only factors are 2, 3 and 5."""
    odd_parts = (3**threes * 5**fives for threes in range(4) for fives in range(3))
    return min(odd << max(1, (-(-least // odd) - 1).bit_length()) for odd in odd_parts)
