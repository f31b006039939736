"""What all methods share. optimizer.py has the base class and the step, and the other files what it owns."""
