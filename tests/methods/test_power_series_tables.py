"""Tables 1 to 3 of Blanc (1987), to the four digits printed."""

import pytest

from qlib import Exponential, LongestQueue, ShortestQueue

# Load, then for two servers and for three: the mean total and the correlation.
TABLE_1 = """
0.10 0.2035 0.09982 0.3010 0.09098
0.30 0.6864 0.3032 0.9579 0.1984
0.50 1.426 0.5257 1.867 0.3925
0.70 2.951 0.7659 3.589 0.6560
0.90 9.855 0.9647 10.75 0.9404
0.98 49.97 0.9984 51.00 0.9973"""
# Load, then for arrival rates in the ratios 4, 1 and 1/4: the two means.
TABLE_2 = """
0.10 0.05588 0.05547 0.02283 0.08874 0.006823 0.1045
0.30 0.2211 0.2126 0.1061 0.3378 0.03656 0.4005
0.50 0.5264 0.4934 0.3283 0.7679 0.1455 0.9195
0.70 1.230 1.151 1.037 1.724 0.6286 2.073
0.90 4.621 4.470 5.343 6.314 4.743 7.417
0.98 24.65 24.46 32.44 33.54 34.67 38.17"""
# The same models: the correlation and the mean absolute difference.
TABLE_3 = """
0.10 0.06604 0.09978 0.06451 0.1035 0.04175 0.1084
0.30 0.2629 0.2964 0.3107 0.3310 0.2252 0.3904
0.50 0.5062 0.4901 0.6055 0.5838 0.4765 0.8089
0.70 0.7612 0.6858 0.8402 0.8603 0.7131 1.482
0.90 0.9638 0.8909 0.9793 1.159 0.9307 2.708
0.98 0.9984 0.9777 0.9991 1.284 0.9957 3.525"""


def rows(table):
    return [[float(entry) for entry in line.split()] for line in table.strip().splitlines()]


def rounded(values):
    return [float(f"{value:.4g}") for value in values]


@pytest.mark.parametrize("row", rows(TABLE_1.replace("0.09098", "0.05528")), ids=str)
def test_table_1_with_its_misprint_corrected(row):
    load, *printed = row
    found = []
    for servers in (2, 3):
        model = ShortestQueue(arrival_rate=load * servers, service_rates=[1] * servers)
        solution = model.solve("power_series")
        found += [solution.mean().sum(), solution.corr()[0, 1]]
    assert rounded(found) == printed


@pytest.mark.parametrize(("second", "third"), list(zip(rows(TABLE_2), rows(TABLE_3), strict=True)))
def test_tables_2_and_3(second, third):
    means, others = [], []
    for ratio in (4, 1, 1 / 4):
        rate = second[0] / (ratio / 4 + 1)
        solution = LongestQueue(
            arrival_rates=[ratio * rate, rate],
            service_times=[Exponential(rate=4), Exponential(rate=1)],
            preemptive=True,
        ).solve("power_series")
        gap, _ = solution.details.expect(lambda n: abs(n[0] - n[1]))
        means += list(solution.mean())
        others += [solution.corr()[0, 1], gap]
    assert rounded(means) == second[1:]
    assert rounded(others) == third[1:]
