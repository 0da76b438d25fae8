"""Control problems whose solutions need all their directions. Private."""
