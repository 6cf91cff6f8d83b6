"""Numerical tools that know nothing about queues."""

import sys

EPS = sys.float_info.epsilon
