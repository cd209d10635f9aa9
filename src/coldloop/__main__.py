"""``python -m coldloop``."""

from coldloop._cli import main

main()
