"""The numbers that change answers. Each says what it means and where its value came from.

"Judged" marks a value that no measurement chose. docs/assumptions.md is made from this file.
"""

# Smoothness

#: The most χ² that picking the smoothest of the best fits may cost. Judged: less converges slowly.
TIE_BREAK = 1.0
#: In DC, a grid with fewer nodes affords a tie-break smaller in proportion. Set by its rounding.
TIE_BREAK_NODES = 10_000
#: The usual drop across a branch in rad or p.u., from which the search for μ sets out. Judged.
TYPICAL_DROP = 0.01
#: No real state has a larger RMS drop across its branches, in rad. Judged.
STEEPEST_DROP = 0.1
#: Readings that determine fewer states than this say nothing about μ. Judged.
LEAST_GAMMA = 0.1
#: Beyond this many variables, tuning takes the readings' rank for γ, and fewer rounds. Set by time.
LARGE_PROBLEM = 1000
#: A bound is infeasible if voltages must sink below this share of their level. It is also the
#: default lower limit of a voltage, in p.u. From EN 50160.
LOWEST_LEVEL = 0.9
#: A bound on a change is tight below this share of the known state's own energy. Judged.
TIGHT_BOUND = 0.02
#: Smoothness's error bars are at most this many times the reference's. Set by their coverage.
WIDEST_BARS = 2.0
#: Values within this many deviations of an estimate may take its error bars. Judged.
SAME_ESTIMATE = 0.1

# Starts and local minima

#: A start is dropped if it moves a voltage, or a branch's drop, this far in p.u. or rad. Judged.
WILD_START = 0.7
#: A prior takes a second smooth step from no load if the first was this long. Judged.
WIDE_STEP = 0.3
#: A state has collapsed if one voltage, or one in a hundred, has sunk this far in p.u. Judged.
COLLAPSE = (0.6, 0.3)
#: One local minimum is clearly better than another if its χ² is this much lower: three deviations.
DECISIVE = 9.0
#: How far the angle between P and Q at a lone ammeter may stray from the net's own, in rad. Judged.
POWER_ANGLE_STD = 0.1

# Robust losses and bad data

#: The Huber loss is linear beyond this many deviations. It is Huber's value for 95% efficiency.
HUBER_THRESHOLD = 1.345
#: So many fits to the residuals remove the default μ's pull. Chosen on the European LV feeder.
REFITS = 4
#: Beyond this many deviations, a robust loss counts a reading less in the error bars. Judged.
OVERRULED = 3.0
#: A residual of this many deviations is named, and left out of the reference estimate. Judged.
STRAY = 5.0
#: An error of this many deviations is gross, and takes no part in tuning. Judged.
GROSS = 30.0
#: A gross error is moved to within this many deviations, which helps the solver. Judged.
CLIPPED_AT = 100.0
#: A gross error is left out if a robust estimate gives way to it by this many deviations. Judged.
FOLLOWED = 10.0
#: The default chance that clean readings are called bad data. It is the textbooks' usual level.
BAD_DATA_CHANCE = 0.05
#: By default, the search for bad data stops after this many readings. Set by time.
MOST_SUSPECTS = 20
#: Two suspects are tied if their χ² differs by less than this: one deviation.
TIED = 1.0

# The verdict

#: A fit is poor if noise gives one as bad with less than this chance. Judged, to warn rarely.
POOR_FIT_CHANCE = 1e-3
#: What each fitted state adds to the χ² under a robust loss, which fits clean readings less closely
#: than squares do. In theory it is 0.05 for Huber's loss and 0.57 for l1; these allow for scatter.
#: A user's own loss may be as far from squares as l1 is.
ROBUST_EXCESS = {"huber": 0.1, "l1": 1.0, "own": 1.0}
#: No grid runs with one voltage this far from 1 p.u. Judged.
WIDEST_SWING = 0.45
#: No grid runs with most voltages this far from 1 p.u. Judged.
WIDEST_SHIFT = 0.3
#: A group of loads is reversed if it surely draws less than this share of its rating. Judged.
LEAST_SHARE = -0.05
#: A load is idle below this share of its rating. Judged.
IDLE_SHARE = 0.1
#: Under a stated μ, loadings and energies this many times the net's own get a look. Judged.
STATED_EXCESS = (3.0, 4.0)
#: Flows follow the noise at this many times the default's error, or its highest loading. Judged.
NOISY_FLOWS = 1.25
#: They do so too at this many times the highest loading, even if that is no overload. Judged.
NOISY_PEAK = 1.5
#: Flows that differ from the default's by less than this share need no such check. Judged.
SAME_FLOWS = 0.02
#: Bounds look swapped if only the other order gives each this share of the net's energy. Judged.
SWAPPED_SHARE = 0.7
#: Without a stated ε or μ, a loading is implausible at this many times the net's highest. Judged.
EXCESS_LOADING = 10.0
#: No branch carries this many times its rating, although a faulty net may say so. Judged.
ABSURD_LOADING = 10.0
#: A balanced estimate warns if this share of all the ratings is unbalanced. Judged.
UNBALANCED_SHARE = 0.05
#: A unit is suspect if it puts more than this share of its readings out of scale. Judged.
ODD_SHARE = 0.005
#: A hint is tried in full if it is predicted to leave less than this share of the χ². Judged.
PROMISING = 0.8
#: A change to the net, or a hint's correction, must lower χ² by this much: four deviations.
LEAST_GAIN = 16.0
#: In the search for a wrong phase, no spread is more than this many times its usual value. Judged.
WIDEST_TRIAL = 30.0

# Limits

#: A violation of a limit is left out of the table if it is less probable than this. Judged.
NEGLIGIBLE_CHANCE = 0.01
#: An asset is beyond its limit, and not only at risk, from this probability on. Judged.
SURE_CHANCE = 0.95
#: An element's reactive power may reach this share of its rating: a power factor of 0.9. Judged.
REACTIVE_SHARE = 0.484
#: The default upper limit of a voltage, in p.u. Limits from the ratings allow for a load that
#: depends on the voltage up to it. From EN 50160.
HIGHEST_LEVEL = 1.1
#: A range allows a supply's negative sequence up to this, in p.u. From EN 50160.
MOST_UNBALANCE = 0.02
#: A proved range assumes that each voltage is this near to the linearisation's, in p.u. Judged.
VOLTAGE_REACH = 0.3
#: The confidence of ranges covers this many entries of a user's own expressions too. Judged.
OWN_RANGES = 1000
#: A range without a proof widens by this many times its linearisation's likely error. Judged.
CURVATURE_MARGIN = 2.0
#: A contradicted limit is named if it costs at least this share of the dearest one. Judged.
NAMED_SHARE = 0.1

# The forecast

#: The mean and deviation of the share of its rating that a group draws. Chosen on SimBench MV.
RATED_FACTOR = (0.3, 0.3)
#: The deviation of a factor that is stated without one. Judged.
STATED_FACTOR_STD = 0.05
#: How far a group's reactive factor may stray from its active one. Chosen on SimBench MV.
REACTIVE_FACTOR_STD = 0.1
#: The correlation between the factors of large groups of loads. Chosen on SimBench MV.
LOAD_CORRELATION = 0.8
#: How far an element usually strays from its group, over its rating. Chosen on SimBench MV.
USUAL_DEVIATION = 0.1
#: The same for power stations, which a market moves one by one. Set by the error bars' coverage.
DISPATCHED_DEVIATION = 0.25
#: Wind and solar plants differ by at least this share of their output. Chosen on SimBench MV.
SGEN_SCATTER = 0.2
#: Houses differ by at least this share of their mean draw, as in an exponential distribution.
HOUSE_SCATTER = 1.0
#: A low-voltage load of up to this many MW may be a single house. Judged: a fuse of 25 A.
HOUSE_RATING = 0.017
#: That such loads scatter as houses do counts as much as this many readings. Judged.
HOUSE_WEIGHT = 0.5
#: The correlation of an element's P and Q, which tells load from generation. Chosen on SimBench MV.
POWER_FACTOR_CORRELATION = 0.7
#: How well a generator usually holds its voltage, in p.u. Judged, and then tuned from the readings.
SET_POINT_SPREAD = 0.02
#: A usual spread counts as much as this many readings when it is tuned. Judged.
USUAL_WEIGHT = 4.0
#: Beyond this many times the usual variance, a tuned one gets a margin. Judged.
SURPRISE = 1.5
#: Ratings look wrong if loads stray from their group by this share of them. Judged.
WRONG_RATINGS = 0.35
#: The change since a known state, as a share of the usual spread. Judged, and then tuned.
USUAL_CHANGE = 0.4
#: Without ratings, buses differ by this many times the typical power. Judged, and then tuned.
EVEN_LOAD_SPREAD = 2.0
#: No tiny load may pin a drop more finely than this, in rad or p.u. Set by the solver's rounding.
FINEST_DROP = 1e-7

# Three phases

#: The deviation of each part of a supply's negative sequence in p.u. 95% are within EN 50160's 2%.
SUPPLY_UNBALANCE = 0.0082
#: The same where the readings show no unbalance, and it is held. Set by the solver's rounding.
HELD_UNBALANCE = 1e-6
#: The chance that noise alone passes for an unbalanced supply. Judged: it adds at most 6% of error.
UNBALANCE_CHANCE = 0.01

# A history

#: The share of a history's times, at its end, on which its choices are tested: one week of four.
HELD_OUT = 0.25
#: The day has this many parts, each with its own variances. Chosen on measured households.
PERIODS_A_DAY = 8
#: The least share of a series' variance that stays unexplained. Chosen on SimBench MV, scenario 0.
LEAST_REST = 0.005
#: No power is known more finely than this share of its rating. Judged.
FINEST_POWER = 0.002
#: The most correlation between an element's P and Q, if Q is a guess and if it was read. Judged.
MOST_CORRELATION = (0.7, 0.95)
#: How far the seasons may move a group, over its rating. Chosen on SimBench MV, scenario 0.
GROUP_DRIFT = 0.08
#: How far the seasons may move one element, over its rating. Chosen on SimBench MV, scenario 0.
OWN_DRIFT = 0.005
#: Each week of a history's age adds this share to its variances. Chosen on measured households.
AGEING = 0.25
#: A history ages no further after this many weeks. Judged: the households show only five.
OLDEST_HISTORY = 8
#: A known state counts only if this share of the history's times have one as far before. Judged.
LEAST_PAIRED = 0.5
#: A known state's voltages stand if they give its powers to this share of the largest. Judged.
SAME_POWERS = 1e-4
#: A unit or sign is named if undoing it gives a known state's drops to within this share. Judged.
SAME_DROPS = 0.2
#: A load's Q over P may stray this far from its rating's before a shunt's step is doubted. Judged.
POWER_FACTOR_DRIFT = 0.3
#: A known state's error bars count this many times, up to the prior's own. Set by chains' coverage.
KNOWN_STATE_MARGIN = 2.0
#: The deviation of a reactive power that was never read, over the active power. Judged.
UNREAD_REACTIVE = 0.1
#: The quantile of a net power that is taken as the usual demand behind its meter. If a generator is
#: idle half the time, as a solar one is, this is the median of those times.
UNMASKED_DEMAND = 0.75
#: A meter hides a generator that the net lacks if it exports this share of its demand. Judged.
LEAST_EXPORT = 0.02
#: A series needs this many values to count as a history: a day of hours.
FEWEST_TIMES = 24
#: A history outside these multiples of the ratings is taken to be in another unit. Judged.
HISTORY_SIZES = (0.003, 30.0)
#: A value of this many times both the rating and the rest of its column is no power. Judged.
WILD_VALUE = 30.0
#: A value such as 9999, or a rising counter, is no power at this many times the rating. Judged.
MARK_SIZE = 3.0
#: A counter that is reset falls to this share of its value, and this seldom for each rise. Judged.
COUNTER_RESET = 0.2
#: Energies that seldom fall are a counter's if they stand at this many times their rises. Judged.
COUNTER_LEVEL = 200.0
#: They are also a counter's if they rise unevenly so many times, and for so many hours. Judged.
COUNTER_RUN = (10, 11.0)
#: No meter's std_dev is under this share of its energy, so a larger one may be a counter. Judged.
FINEST_METER = 1e-4
#: A channel that is never zero, and is empty at over this share of times, omits its zeros. Judged.
OMITTED_ZEROS = 0.1
#: `history.epsilon` looks at this many times at most. Set by time.
MOST_POWER_FLOWS = 4000
#: `tune="once"` tunes on one snapshot in so many, but on no fewer and no more than the next two
#: numbers. Set by time.
TUNING_SAMPLE = (12, 6, 16)
#: The share of the whole day in a history's variance within intervals at one part of it. Judged.
WITHIN_POOLING = 0.25
#: A series holds all of an interval if its snapshots fill this share, as 23 of 25 hours do.
WHOLE_INTERVAL = 0.9

# Simulated and planned meters

#: The default deviation of a power reading, over the mean rated load or generator. Judged.
POWER_METER_ERROR = 0.02
#: The default deviation of a voltage reading, in p.u., as of a class 0.2 meter.
VOLTMETER_ERROR = 0.002
#: The default deviation of an angle reading, in degrees. Judged.
ANGLE_METER_ERROR = 0.1

# Unexplained power

#: The chance that `unexplained` names a part of a grid whose prior is right. Judged.
UNEXPLAINED_CHANCE = 0.01
#: The share of a history's variance that lasts for weeks. Judged, and tried on measured households.
LASTING_SHARE = 0.15
#: The rest of it averages out, as if it were drawn anew after this many hours. Judged.
MEMORY_HOURS = 3.0
#: All loads, or all generators, may together have drifted by this share since the history. Judged.
COMMON_DRIFT = 0.5
#: A meter bounds a part of the grid if it has readings at this share of the times. Judged.
LEAST_READ_SHARE = 0.25

# OpenDSS circuits

#: A conductor below this many p.u. at no load is a neutral, or is open. Judged: the lowest phase of
#: a floating single-phase winding is at 0.5.
NEUTRAL_LEVEL = 0.25
#: Where one phase's voltage to earth is this many times another's, as in a high-leg delta, limits
#: apply to the voltages between phases. Judged.
LOPSIDED = 1.3
#: No line has more admittance than this, in p.u. A switch then drops at most 1e-8 p.u. for each
#: MVA. Set by the solvers' rounding.
STIFFEST_LINE = 1e8
#: In `within_ratings`, the part of a delta's third leg that falls on each of the other two may be
#: off by this share of its power. Judged: twice what an unbalance of 5% causes.
LINK_PLAY = 0.2
#: The weight of the branch that ties a neutral to the graph, over the weakest real one's. Judged.
FAINT_BRANCH = 1e-6

# Placement

#: The deviation, in p.u., that a plan assumes of an island's voltage before any voltmeter reads it.
#: Judged: it is half of the usual band of 10%.
PLACEMENT_LEVEL_STD = 0.05
#: How many random roundings of a relaxation's weights are scored. Judged.
ROUNDING_DRAWS = 30
#: The work spent on improving roundings by swaps, as roundings × meters × variables². Set by time.
POLISHING_EFFORT = 2e7
#: The fewest and the most roundings that are improved by swaps, whatever the work. Judged.
POLISHED_ROUNDINGS = (2, 24)
#: The share of the graph's frequencies that E-design samples. The paper keeps 48 of 118.
E_DESIGN_BANDWIDTH = 48 / 118
#: Among equally cheap plans for an accuracy, a swap must lower the sum of the variances by this
#: share. Judged.
ACCURACY_SWAP_GAIN = 1e-3

# Bounds on a placement

#: Unless the method is "exact", the search for a bound ends within this share of the best plan.
#: Judged: the linearised model is less accurate than that.
BOUND_GAP = 1e-3
#: A chain next removes the site with the most rise over its weight to a power, which is drawn from
#: this range. Of 0, 0.5, 1 and 2, the best was 0.5 on both mv_oberrhein and case118.
CHAIN_POWERS = (0.25, 0.75)
#: A round of cuts makes one chain for this many variances. Tuned on mv_oberrhein and case300.
VARIANCES_PER_CHAIN = 3
#: The next cuts are made this share of the way towards the linear program's answer. Judged.
CUT_STEP = 0.4
#: A cut is dropped after this many linear programs in which it did not bind. At 6, the bounds of
#: mv_oberrhein and case118 rose more slowly.
CUT_IDLE_ROUNDS = 3
#: The linear programs end once so many rounds close less than this share of the gap. Judged.
CUT_STALL = (6, 0.01)
#: The linear programs get at most this share of the time, and the integer ones the rest. Judged.
LINEAR_TIME_SHARE = 0.6
#: The search for an accuracy collects this many cores between two integer programs. Judged.
CORES_PER_ROUND = 40
#: The spread of the random factors that vary the order in which a core is sought. Without them,
#: the cheapest plan for case118 was not found in twice the time.
CORE_ORDER_NOISE = 0.3
#: The fractions of a meter that are put at every site to find the direction of a quota. Judged, to
#: span the precisions of voltmeters and of power meters.
QUOTA_FRACTIONS = (0.1, 1e-3, 1e-4, 1e-5, 1e-6)
