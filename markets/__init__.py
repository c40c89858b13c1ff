"""Message types and clearing rules: bids in, prices and awards out."""
