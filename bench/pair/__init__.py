"""The benchmark on two machines. The generator leads, and the server starts quicedge as asked."""
