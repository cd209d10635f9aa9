"""The wire protocol of docs/protocol.md."""
