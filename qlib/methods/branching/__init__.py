"""Polling systems whose queue lengths at the polling instants form a branching process."""
