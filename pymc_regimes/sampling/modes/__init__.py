"""Finding the modes of a posterior before the first draw, and crossing between them after.

Gibbs sweeps stay in the mode where they start. So `search` looks for modes from many starts, and
`membership` tells them apart. `proposals` fits a Student law to each, from which `jumps` makes
independence Metropolis moves. If those fail, there is `tempering`. The series of a pooled
model make `hops` instead. `exploration` decides how much of all this a chain needs.

These words have a meaning of their own here:

state
    The values of all the blocks in one vector (`State`); not a regime.
count
    The number of regimes in use.
features
    A few numbers that describe each regime, such as its mean and its log sd.
run
    The draws (a `Trace`) of plain sweeps from one start. It stands for the mode that it is in.
pool
    The draws that one Student law is fitted to. They share a count and a choice of predictors.
heavy
    Of a mode: it has enough posterior mass that every chain must visit it.
"""
