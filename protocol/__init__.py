"""The wire protocol of docs/protocol.md. Only `protocol.link` and `protocol.link_kernels` touch a socket."""
