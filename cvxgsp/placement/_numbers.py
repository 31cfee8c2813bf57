"""The numbers that placement rests on."""

# ---- Numbers that change answers ----

#: What a plan takes to be known of an island's voltage before any voltmeter, in p.u. A judgement:
#: half of the usual band of 10%.
PLACEMENT_LEVEL_STD = 0.05
#: The random roundings of a relaxation's weights that are scored. A judgement.
ROUNDING_DRAWS = 30
#: How many roundings are polished, as roundings × meters × variables². A judgement, which keeps
#: a relaxed plan on the IEEE systems to a few seconds.
POLISHING_EFFORT = 2e7
#: The fewest and the most roundings that are polished, whatever the effort. A judgement.
POLISHED_ROUNDINGS = (2, 24)
#: The share of the graph's frequencies that E-design samples. The paper keeps 48 of 118.
E_DESIGN_BANDWIDTH = 48 / 118
#: The cores that the search for an accuracy collects between two integer programs. A judgement.
CORES_PER_ROUND = 40
#: The spread of the random factors that vary the order in which a core is sought. Without them,
#: the cheapest plan for case118 was not found in twice the time.
CORE_ORDER_NOISE = 0.3
#: The fractions of a meter that are put at every site to find the direction of a quota. A
#: judgement, which spans the precisions of voltmeters and of power meters.
QUOTA_FRACTIONS = (0.1, 1e-3, 1e-4, 1e-5, 1e-6)
#: Among equally cheap plans for an accuracy, a swap must lower the sum of the variances by this
#: share. A judgement.
ACCURACY_SWAP_GAIN = 1e-3
#: A chain removes next the site with the most rise for its weight to a power, which is drawn from
#: this range. Of 0, 0.5, 1 and 2, the best was 0.5 on both mv_oberrhein and case118.
CHAIN_POWERS = (0.25, 0.75)
#: A round of cuts makes one chain for this many variances. Tuned on mv_oberrhein and case300.
VARIANCES_PER_CHAIN = 3
#: The share of the way to the linear program's answer at which the next cuts are made. A judgement.
CUT_STEP = 0.4
#: A cut is dropped after this many linear programs in which it did not bind. At 6, the bounds of
#: mv_oberrhein and case118 rose more slowly.
CUT_IDLE_ROUNDS = 3
#: The linear programs stop once so many rounds close less than this share of the gap. A judgement.
CUT_STALL = (6, 0.01)
#: The linear programs leave off after this share of the time, for the integer ones. A judgement.
LINEAR_TIME_SHARE = 0.6

# ---- Tolerances and sizes ----

#: Two values of plans that differ by less than this share are equal but for rounding. A judgement.
PLAN_TIE = 1e-9
#: A swap must lower the criterion by this share, so that rounding cannot cause one. A judgement.
SWAP_GAIN = 1e-7
#: A bound within this share of a plan's value proves it, and one further above it is an error.
#: It is the integer solver's feasibility tolerance.
PROOF_TOLERANCE = 1e-6
#: The relaxation is solved until its value and its bound differ by this share. A judgement.
RELAXATION_GAP = 1e-5
#: The most multiplicative steps, and then Newton steps, for the relaxation. A judgement.
RELAXATION_STEPS = (25, 30)
#: The share of each weight that a Newton step must keep, because the criterion has a pole at zero
#: which the step's quadratic model cannot see. A judgement.
RELAXATION_WEIGHT_KEPT = 1e-3
#: A covariance is computed afresh once updates have cut its criterion to this share, since they
#: have then cancelled two digits. A judgement.
COVARIANCE_REFRESH = 0.01
#: It is also computed afresh when removing a meter raises a variance by more than the inverse of
#: this, since the update would cancel as many digits. A judgement.
COVARIANCE_DOWNDATE_FLOOR = 1e-7
#: A Cholesky factorisation gives way to QR where a pivot keeps less than this share of its entry,
#: since it would keep fewer than eight digits.
COVARIANCE_PIVOT_FLOOR = 1e-8
#: What a chain adds to the diagonal of I − G, for each row of the design. It is a few times the
#: rounding error of an orthogonal factor.
CHAIN_GUARD = 1e-15
#: No cut claims more than this many times a good plan's criterion, which keeps the solver's numbers
#: in range. A judgement.
CUT_HEIGHT = 100
#: A cut's slopes below this share of an average variance are left out. A judgement.
CUT_SLOPE = 1e-4
#: The variables from which the covariance's sparse form is quicker than its dense one. A judgement.
SPARSE_COVARIANCE_FROM = 400
#: The entries of one dense block of solutions in the sparse form, which take 16 MB. A judgement.
SPARSE_COVARIANCE_BLOCK = 2_000_000
#: The most nodes for a placement that needs sparse matrices alone. A judgement of time and memory.
PLACEMENT_NODES_SPARSE = 10_000
#: The most nodes for one that needs a dense covariance, or that counts each phase as a node. A
#: judgement of time and memory.
PLACEMENT_NODES = 3000
#: The most nodes in AC, with a prior or for an accuracy, where the rows are dense too. A judgement.
PLACEMENT_NODES_DENSE = 1500
#: The most rows of all sites together for which cuts are made, which then take 600 MB. A judgement.
CUT_ROWS = 6000
#: The most nodes for `formulate_placement`, with sparse rows and with dense ones. Judgements: the
#: problem grows with their square.
PLACEMENT_FORMULATION_NODES = (300, 60)
