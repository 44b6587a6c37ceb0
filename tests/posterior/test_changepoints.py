"""Change-point distributions against enumeration of all paths and against the paper."""

import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_regimes as pr
from tests import oracles
from tests.helpers import fit_of, observed_logp
from tests.oracles import Enumeration

close = lambda found, expected: np.testing.assert_allclose(found, expected, atol=1e-10, rtol=0)  # noqa: E731


def runs_of(path, state):
    """List (first step, last step) of each run."""
    groups = itertools.groupby(range(len(path)), key=path.__getitem__)
    spans = [(regime, list(steps)) for regime, steps in groups]
    return [(steps[0], steps[-1]) for regime, steps in spans if state in (None, regime)]


def padded(values, length):
    return np.pad(values, [(0, length - len(values))] + [(0, 0)] * (np.ndim(values) - 1))


def assert_one_story(table, n_steps, min_run, tiles):
    table = table.fillna(n_steps - 1)
    starts, ends, states = (table[x].to_numpy(int) for x in ("start", "end", "state"))
    assert (ends - starts + 1 >= min_run).all()
    assert (starts[1:] > ends[:-1] + (states[1:] == states[:-1])).all()
    if tiles:
        assert [*starts, n_steps] == [0, *(ends + 1)]
    for side in ("start", "end"):
        assert table[side].between(table[f"{side}_lower"], table[f"{side}_upper"]).all()


def assert_matches_enumeration(changes, exact, state, min_run):
    n_steps, weights = exact.paths.shape[1], exact.weights
    runs = [runs_of(path, state) for path in exact.paths.tolist()]
    episodes = [[run for run in found if run[1] - run[0] >= min_run - 1] for found in runs]
    longest = [max((b - a + 1 for a, b in found), default=0) for found in runs]
    close(padded(changes.longest_run, n_steps + 1), np.bincount(longest, weights, n_steps + 1))
    counts = [len(found) for found in episodes]
    close(padded(changes.count, n_steps + 2), np.bincount(counts, weights, n_steps + 2))

    starts = [[a for a, _ in found] for found in episodes]
    ends = [[b for _, b in found if b < n_steps - 1] for found in episodes]
    for side, events in (("start", starts), ("end", ends)):
        table = np.zeros((n_steps, n_steps))
        for times, weight in zip(events, weights, strict=True):
            table[range(len(times)), times] += weight
        close(getattr(changes, side), table.sum(0))
        close(padded(getattr(changes, f"{side}_by_occurrence"), n_steps), table)

        def chance(holds, events=events):
            return weights @ [holds(times) for times in events]

        for a, b in [(0, 0), (1, 3), (2, n_steps - 1)]:
            close(
                changes.between(a, b, of=side),
                chance(lambda x, a=a, b=b: any(a <= t <= b for t in x)),
            )
        for times in ([0], [1, 4], [0, 2, n_steps - 1], [n_steps - min_run]):
            close(changes.joint(times, side), chance(lambda x, t=times: x[: len(t)] == t))
            close(
                changes.joint(times, side, first=False), chance(lambda x, t=times: set(t) <= set(x))
            )
        if (condition := chance(lambda x: x[:1] == [1])) > 1e-4:
            close(
                changes.joint([4], side, given=[1]), chance(lambda x: x[:2] == [1, 4]) / condition
            )

    table = changes.summary(prob=0.8)
    assert_one_story(table, n_steps, min_run, tiles=state is None and min_run == 1)
    modes = []
    for _, row in table.fillna(n_steps - 1).iterrows():
        inside = [
            [
                next(((a, b) for a, b in found if a <= t <= b and path[t] == row["state"]), None)
                for t in range(n_steps)
            ]
            for found, path in zip(episodes, exact.paths, strict=True)
        ]
        cover = weights @ np.array([[x is not None for x in spans] for spans in inside])
        anchor = (
            row["start"] + abs(cover - row["probability"])[row["start"] : row["end"] + 1].argmin()
        )
        close(row["probability"], cover[anchor])
        for i, side in enumerate(("start", "end")):
            pairs = [
                (spans[anchor][i], w)
                for spans, w in zip(inside, weights, strict=True)
                if spans[anchor]
            ]
            masses = np.bincount(*zip(*pairs, strict=True)) / cover[anchor]
            lower, upper = np.searchsorted(masses.cumsum(), [0.1, 0.9])
            assert row[f"{side}_lower"] == min(lower, row[side])
            assert row[f"{side}_upper"] == max(upper, row[side])
            modes.append(masses.argmax())
    starts, ends = np.array(modes[::2]), np.array(modes[1::2])
    if (
        state is not None
        and (starts[1:] > ends[:-1] + 1).all()
        and (ends - starts >= min_run - 1).all()
    ):
        assert table[["start", "end"]].fillna(n_steps - 1).to_numpy().ravel().tolist() == modes


@settings(max_examples=30)
@given(
    seed=st.integers(0, 10**6),
    n_states=st.sampled_from([2, 3]),
    n_lags=st.integers(0, 2),
    is_moving=st.booleans(),
    has_gap=st.booleans(),
    state=st.sampled_from([None, 0, 1]),
    min_run=st.integers(1, 4),
)
@pytest.mark.filterwarnings("ignore:.*cannot sum a gap out")
def test_every_quantity_matches_enumeration(
    seed, n_states, n_lags, is_moving, has_gap, state, min_run
):
    rng, n_steps = np.random.default_rng(seed), 9 if n_states == 2 else 6
    P = rng.dirichlet(np.ones(n_states), (n_steps, n_states) if is_moving else n_states)
    P, init = (P + np.eye(n_states)) / 2, rng.dirichlet(np.ones(n_states))
    mu, sigma = rng.normal(size=n_states), rng.uniform(0.5, 2, n_states)
    rho, y = rng.normal(0, 0.5, (n_states, n_lags)), rng.normal(size=n_steps)
    y[3] = np.nan if has_gap else y[3]
    with pm.Model():
        pr.SwitchingAR("y", pr.Chain(P, init), mu, rho, sigma, start="reduced", observed=y)
        changes = pr.changepoints(state=state, min_run=min_run)
    terms = oracles.autoregressive_terms(y, mu, rho, sigma, start="reduced")
    assert_matches_enumeration(changes, Enumeration(init, P, terms, n_steps), state, min_run)


@pytest.fixture(scope="module")
def gnp():
    P, rho = [[0.755, 0.245], [0.0951, 0.9049]], [0.014, -0.058, -0.247, -0.213]
    growth = pr.datasets.load("us_gnp")["growth"].to_period("Q")
    with pm.Model(coords={"regime": ["fall", "growth"]}) as model:
        pr.SwitchingAR("y", P, [-0.3577, 1.1643], rho, 0.769, start="reduced", observed=growth)
    return model


# Each NBER date with the probability of the i-th change there, of any, and of any within a quarter.
RECESSIONS = {
    "start": [
        ("1953Q3", 0.464, 0.468, 0.951), ("1957Q3", 0.004, 0.009, 0.265),
        ("1960Q2", 0.664, 0.830, 0.928), ("1969Q4", 0.200, 0.334, 0.571),
        ("1973Q4", 0.065, 0.104, 0.888), ("1980Q1", 0.009, 0.019, 0.356),
        ("1981Q3", 0.012, 0.023, 0.885),
    ],
    "end": [
        ("1954Q2", 0.720, 0.726, 0.986), ("1958Q2", 0.127, 0.183, 0.991),
        ("1961Q1", 0.033, 0.042, 0.865), ("1970Q4", 0.441, 0.707, 0.717),
        ("1975Q1", 0.482, 0.799, 0.975), ("1980Q3", 0.198, 0.416, 0.849),
        ("1982Q4", 0.364, 0.734, 0.971),
    ],
}  # fmt: skip


def test_the_gnp_table_and_figures_are_reproduced(gnp):
    assert observed_logp(gnp) == pytest.approx(-187.30241, abs=1e-5)
    falls = pr.changepoints(model=gnp, state="fall", min_run=2)
    for side, rows in RECESSIONS.items():
        for i, (date, *expected) in enumerate(rows, start=1):
            date = pd.Period(date)
            found = [
                getattr(falls, f"{side}_by_occurrence").sel(occurrence=i, time=date),
                getattr(falls, side).sel(time=date),
                falls.between(date - 1, date + 1, of=side),
            ]
            np.testing.assert_allclose(found, expected, atol=0.003)
    np.testing.assert_allclose(falls.count[7:9], [0.490, 0.343], atol=0.003)
    growth = pr.changepoints(model=gnp, state="growth").longest_run
    means = [x.to_numpy() @ np.arange(x.size) for x in (falls.count, falls.longest_run, growth)]
    np.testing.assert_allclose(means, [7.55, 7.44, 30.04], atol=0.015)  # printed to two decimals
    assert [date.year for date in falls.summary()["end"]] == [
        1954,
        1958,
        1960,
        1970,
        1975,
        1980,
        1982,
    ]


def test_a_cut_off_count_reports_the_mass_left_out(gnp):
    whole = pr.changepoints(model=gnp, state=0, min_run=2).count
    cut = pr.changepoints(model=gnp, state=0, min_run=2, max_count=7)
    assert cut.start_by_occurrence.sizes["occurrence"] == 7
    for result in (cut.count, cut.start_by_occurrence):
        assert result.attrs["mass_left_out"] == pytest.approx(float(whole[8:].sum()))


def test_long_runs_match_sampled_paths():
    # Long enough to need several blocks of run lengths, and to prune the count.
    P = oracles.sticky(2, 0.995)
    y = np.random.default_rng(0).normal(size=1500)
    with pm.Model():
        pr.HiddenMarkov("y", P, pm.Normal.dist([-0.05, 0.05]), observed=y)
        changes, paths = pr.changepoints(state=1), pr.sample_states(draws=1500, random_seed=0)
    runs = [runs_of(path, 1) for path in paths.to_numpy()[0].tolist()]
    longest = np.array([max((b - a + 1 for a, b in found), default=0) for found in runs])
    exact = np.bincount(np.arange(changes.longest_run.size) // 50, changes.longest_run)
    oracles.assert_counts_match(np.bincount(longest // 50, minlength=exact.size), exact)
    counts = np.bincount([len(found) for found in runs], minlength=changes.count.size)
    oracles.assert_counts_match(counts, changes.count.to_numpy())


def test_results_are_averaged_over_draws_or_kept():
    y, mus, P = (
        [0.3, 2.2, 1.8, -0.5, 1.0],
        np.array([[0.0, 2.0], [0.5, 1.0]]),
        oracles.sticky(2, 0.7),
    )
    with pm.Model() as model:
        pr.HiddenMarkov("y", P, pm.Normal.dist(pm.Normal("mu", shape=2)), observed=y)
        mean = pr.changepoints(fit_of(mu=mus), state=1)
        kept = pr.changepoints(fit_of(mu=mus), state=1, per_draw=True)
    second = pr.changepoints(model=pm.do(model, {"mu": mus[1]}), state=1)
    for name in (
        "start",
        "end",
        "count",
        "longest_run",
        "start_by_occurrence",
        "end_by_occurrence",
    ):
        close(getattr(kept, name).mean(["chain", "draw"]), getattr(mean, name))
        close(getattr(kept, name)[0, 1], getattr(second, name))
    close(kept.between(1, 2).mean(), mean.between(1, 2))
    pd.testing.assert_frame_equal(kept.summary(), mean.summary())


@pytest.mark.parametrize(
    ("message", "call"),
    [
        (r"'boom' is not a regime.*\['fall', 'growth'\]", lambda: pr.changepoints(state="boom")),
        ("state=2 is not a regime", lambda: pr.changepoints(state=2)),
        ("min_run=136 is longer than the series", lambda: pr.changepoints(min_run=136)),
        ("min_run must be a whole number", lambda: pr.changepoints(min_run=0)),
        (
            "'1990Q1' is not a time.*1951Q2 to 1984Q4",
            lambda: pr.changepoints().between("1980Q1", "1990Q1"),
        ),
        ("is t1 after t2", lambda: pr.changepoints().between("1980Q1", "1970Q1")),
        ("single time steps", lambda: pr.changepoints().joint(["1974"])),
    ],
)
def test_mistakes_are_named(gnp, message, call):
    with gnp, pytest.raises(ValueError, match=message):
        call()


def test_a_high_threshold_drops_doubtful_episodes_and_splits_none():
    y = [0, 0, 3, 3, 0.7, 3, 3, 0, 0, 0, 2.8, 0, 0]
    with pm.Model():
        pr.HiddenMarkov("y", [[0.8, 0.2], [0.2, 0.8]], pm.Normal.dist([0, 3], 1), observed=y)
        changes = pr.changepoints(state=1)
    assert changes.summary()["start"].tolist() == [2, 10]
    assert changes.summary(threshold=0.9)["start"].tolist() == [2]


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("state", "min_run"), [(None, 1), (None, 3), (1, 1), (1, 4)])
def test_doubtful_episodes_still_tell_one_story(seed, state, min_run):
    y = np.random.default_rng(seed).normal(size=(2, 300))
    with pm.Model():
        pr.HiddenMarkov(
            "y", oracles.sticky(3, 0.8), pm.Normal.dist([-0.5, 0, 0.5]), observed=[y[0], y[1, :90]]
        )
        changes = pr.changepoints(state=state, min_run=min_run)
    for threshold in (0.1, 0.3):
        table = changes.summary(threshold=threshold)
        for n, length in enumerate((300, 90)):
            assert_one_story(table.loc[n], length, min_run, tiles=(state, min_run) == (None, 1))


def test_breaks_list_every_regime_at_the_likeliest_dates_that_differ():
    y = np.repeat([0.0, 3.0], 6) + np.random.default_rng(0).normal(0, 0.3, 12)
    draws = {"c_stay": np.full((3, 3), 0.8), "mu": [[0, 3, 3, 3], [0, 0, 3, 3], [0, 0, 0, 3.0]]}
    with pm.Model():
        emission = pm.Normal.dist(pm.Normal("mu", shape=4))
        pr.HiddenMarkov("y", pr.BreakChain("c", 3), emission, observed=y)
        table, third = (pr.changepoints(fit_of(**draws), state=x).summary() for x in (None, 2))
    histories, masses = list(itertools.combinations(range(1, 12), 3)), np.zeros((3, 12))
    for mu in draws["mu"]:
        paths = [np.repeat(mu, np.diff([0, *dates, 12])) for dates in histories]
        weights = np.exp(-0.5 * ((y - paths) ** 2).sum(1)) * 0.8 ** np.array(histories)[:, -1]
        masses += [np.bincount(x, weights / weights.sum(), 12) for x in np.transpose(histories)]
    assert masses.argmax(1).tolist() == [6, 6, 6]  # each by itself would take the same date
    best = max(histories, key=lambda dates: masses[range(3), dates].prod())
    assert table["state"].tolist() == [0, 1, 2, 3]
    assert table["start"].tolist() == [0, *best]
    assert_one_story(table, 12, 1, tiles=True)
    assert third.iloc[0].tolist() == table.iloc[2].tolist()


def test_breaks_list_no_more_long_episodes_than_the_sample_holds():
    with pm.Model():
        chain = pr.Chain([[0.7, 0.3, 0], [0, 0.7, 0.3], [0, 0, 1]], [1, 0, 0], end=2)
        pr.HiddenMarkov("y", chain, pm.Normal.dist(np.zeros(3)), observed=np.zeros(11))
        table = pr.changepoints(min_run=4).summary(threshold=0.1)
    assert len(table) == 2
    assert_one_story(table, 11, 4, tiles=False)


@pytest.mark.parametrize(("freq", "date"), [("QS", "2001-04"), ("D", "2000-01-06")])
def test_the_table_prints_within_a_terminal(freq, date):
    y = pd.Series(np.repeat([0, 2, 0.0], 5), pd.date_range("2000", periods=15, freq=freq))
    with pm.Model(coords={"regime": ["expansion", "recession"]}):
        pr.HiddenMarkov("y", oracles.sticky(2, 0.9), pm.Normal.dist([0, 2]), observed=y)
        text = repr(pr.changepoints().summary())
    assert max(map(len, text.splitlines())) <= 80
    assert f" {date} " in text
    assert "..." not in text


def by_age_and_count(first, moves, state, min_run, longest):
    """Step through (regime, age, episodes) plainly, dropping runs longer than ``longest``."""
    size, n_steps = first.size, len(moves) + 1
    mass = np.zeros((size, longest + 1, n_steps // min_run + 2 if min_run else 1))
    is_counted = np.array([state in (None, j) for j in range(size)])
    for t in range(n_steps):
        stays = moves[t - 1].diagonal() if t else np.zeros(size)
        entering = (moves[t - 1] - np.diag(stays)).T @ mass.sum(1) if t else None
        staying = stays[:, None, None] * mass
        mass = np.zeros_like(mass)
        mass[is_counted, 1:] = staying[is_counted, :-1]
        mass[~is_counted] = staying[~is_counted]
        mass[:, 1] += entering if t else first[:, None] * (np.arange(mass.shape[2]) == 0)
        if min_run:
            mass[is_counted, min_run] = np.roll(mass[is_counted, min_run], 1, -1)
            mass[:, -2] += mass[:, -1]
            mass[:, -1] = 0
    return mass.sum((0, 1))


@pytest.mark.parametrize("state", [0, 2, None])
def test_a_long_series_matches_a_plain_recursion(state):
    # Long enough for many groups of counts, several of lengths, leaps and rescaled products.
    rng, mu = np.random.default_rng(0), np.array([-2.0, 0.0, 2.0])
    P = np.array([[0.9, 0.07, 0.03], [0.2, 0.7, 0.1], [0.1, 0.2, 0.7]])
    path = np.r_[rng.integers(3, size=500), [0] * 170, rng.integers(3, size=200), [2] * 90, 1, 0]
    y = rng.normal(mu[path], 0.7)
    with pm.Model():
        pr.HiddenMarkov("y", pr.Chain(P, "uniform"), pm.Normal.dist(mu, 0.7), observed=y)
        changes = pr.changepoints(state=state, min_run=2)
    densities, later, moves = np.exp(-0.5 * ((y[:, None] - mu) / 0.7) ** 2), np.ones(3), []
    for row in densities[:0:-1]:
        later = (joint := P * row * later).sum(1)
        moves.insert(0, joint / later[:, None])
        later = later / later.sum()
    chain = densities[0] * later / (densities[0] @ later), moves

    counts = by_age_and_count(*chain, state, 2, 4)
    starts = changes.start_by_occurrence
    close(padded(changes.count, counts.size), counts)
    close(starts.sum("time"), 1 - np.cumsum(counts)[: len(starts)])
    close(starts.sum("occurrence"), changes.start)
    close(changes.end_by_occurrence.sum("occurrence"), changes.end)
    at_most = changes.longest_run.cumsum().to_numpy()
    for length in {*np.searchsorted(at_most, [1e-6, 0.01, 0.3, 0.9, 1 - 1e-7]), 64, 65}:
        close(at_most[length], by_age_and_count(*chain, state, 0, length))
