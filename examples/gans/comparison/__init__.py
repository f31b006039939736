"""The parts of study.py: the tasks that only measure, the peers, the search for their rates, and the stored runs."""
