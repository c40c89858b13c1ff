"""Mesa agents, their strategies, and the mailbox that they talk through."""
