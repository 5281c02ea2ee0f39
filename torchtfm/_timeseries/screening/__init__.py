"""What is no guide to the rest: wild values, slumps, and the times outside a series' life."""
