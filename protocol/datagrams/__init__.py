"""The UDP link, which carries a tick's frames beside the ZeroMQ one."""
