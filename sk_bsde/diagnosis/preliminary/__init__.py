"""What is measured before all else, since it changes the problem: its noise and its horizon."""
