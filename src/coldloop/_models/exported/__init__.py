"""Models as engineers' tools export them: FMUs, generated C and python-control systems.

Each describes its own variables, so one binding serves them all, as plant and as controller.
"""
