"""What is known of u before training. Private."""
