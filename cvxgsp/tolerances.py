"""When an iteration stops, and what counts as rounding. These trade time for digits.

The numbers that change what the answer is are in `assumptions`.
"""

# The AC loop. Steps are in rad or p.u.
SUFFICIENT_FALL = 0.1  # of the fall in the Lagrangian that the subproblem promised
SHORTEST_FRACTION = 1e-6  # of a step
SLOW = 0.01  # a step's share of the last one, beyond which a mix of recent steps is tried
PATIENCE = 20  # iterations, after which a negligible gain ends least squares too
NEARBY = 0.2  # a step after which the last factors are tried again
MOSTLY_READ = 0.9  # the share of branches whose flows must be read to give a start
ROUGH_STEP, ROUGH_STEP_IF_LARGE = 1e-4, 1e-2  # where tuning or a trial needs only a point nearby
TRIAL_ITERATIONS = 20
FEASIBILITY_ROUNDS = 5

# Tuning
TUNING = 0.01  # the relative change of μ that ends its search
TUNING_ROUNDS, TUNING_ROUNDS_IF_LARGE, TUNING_LINEARISATIONS = 30, 5, 4
OVERSHOOT = 0.7  # the share by which few rounds exaggerate the change of a spread

# The solvers
OPTIMALITY = 1e-4  # the largest relative residual of the optimality conditions in an answer
STIFF_ROW = 1e4  # deviations for each usual flow, beyond which a reading is nearly exact
ENERGY = 1e-8  # the relative miss of a bound that binds
JOINT_NEWTON_STEPS, NEWTON_STEPS = 15, 60  # on both multipliers at once, and in all
ROUNDING = 1e-11  # rad or p.u.
LEAST_PIVOT = 1e-13  # of its diagonal, below which a pivot of the normal equations is rounding
LEAST_MENDED = 1e-3  # of a balance's miss, below which a correction has not moved it
WORST_REFINED = 1e-6  # the largest correction that may be left where rounding stops refinement
REFINEMENTS, REFINEMENTS_OF_OLD_FACTORS = 16, 4
SHARED_GAIN_STEPS = 40
FREE_MOVE = 1e-3  # of a push, beyond which a variable that gives way to it is undetermined
LEAST_DUAL = 1e-6  # below this, a constraint's price is rounding

# A user's own model
FARTHEST_LIMIT = 1e3  # a limit or a unit that lies further from 1 than this is scaled to it
BOUNDARY, BOUNDARY_STEPS = 1e-6, 60  # how nearly, and how long, a curved limit's edge is sought
IGNORED_READING = 1e-4  # in the error bars, the weight of a reading that the loss ignores
KINK = 1e-6  # a value this near zero sits on the kink of a norm
AT_ZERO = 1e-4  # an outlier of fewer standard deviations is one that a solver has left at zero
IMPLYING_ROUNDS = 3  # how often limits on sums pass their bounds on to single quantities
DEPENDENT_ROWS = 1e-9  # the relative singular value below which rows repeat each other

# Ranges. Only the first five bear on whether an end is true, and those only by rounding.
RANGE = 1e-7  # the share of a value by which its range widens
UNLIMITED_SLOPE = 1e-6  # the share of a slope that counts as rounding, where no limit holds
UNLIMITED_REACH = 1e3  # usual sizes, at which such a slope is charged
LARGEST_TERMS = 1e9  # of a slope, beyond which the terms that cancel it have lost its digits
ENDLESS = 1e30  # an end beyond this is infinite
NO_WIDTH = 1e-9  # a cone program takes an interval this narrow for an equality
MIDDLE, MIDDLE_STEPS = 1e-3, 5  # how nearly, and how long, the middle of the set is sought
RIDGE_SPAN = 1e5  # the ridge fit's widths lie within this factor of the usual one
RIDGE_NOISE = 1.0  # the deviations of a reading that weigh as much as half a limit's width
PROOF_ROUNDS = 20  # in which the bounds on the voltages close in
PROOF_GAINS = (1e-3, 0.02)  # the least gain that earns another round, before a proof and after
SPLITTING_STEPS = 40  # this and the push were chosen on four SimBench grids
SPLITTING_PUSH = 60.0  # the length of the objective, for sets of unit width
SPLITTING_NARROWEST = 1e-3  # of the width that a row could use
SPLITTING_BALL = 0.25  # a ball of n rows counts as a box of half width radius / n ** this

# Error bars
VARIANCE_DRAWS = 200  # a deviation from this many random draws is right to 5%
SHARED_ERROR_BARS = (0.06, 1e-4)  # their miss where it is checked: of each, and of the largest
REPEATED_BALANCE = 1e-13  # of its length; a balance this near to the others adds nothing
CANCELLED = 1e-11  # of its terms, below which a sum is mostly their rounding
LEAST_REDUNDANCY = 1e-4  # below this, a normalised residual is rounding over rounding

# Readings, per unit
NO_CURRENT = 1e-10  # below this, the direction of a current is rounding
FINEST_STD = 1e-13  # below this, a residual would be the rounding of its own calculation
VAGUEST_STD = 1e100  # a deviation whose square still is a number

# Placement. Each is a share of the value that it applies to.
PLAN_TIE = 1e-9  # two plans that differ by less are equal but for rounding
SWAP_GAIN = 1e-7  # what a swap must gain, so that rounding cannot cause one
PROOF_TOLERANCE = 1e-6  # a bound this near a plan proves it; the integer solver's own tolerance
RELAXATION_GAP = 1e-5  # between the relaxation's value and its bound
RELAXATION_STEPS = (25, 30)  # the most multiplicative steps, and then Newton steps
ROUGH_RELAXATION = (500, 0.1)  # from so many sites, and up to this share metered, no Newton steps
RELAXATION_WEIGHT_KEPT = 1e-3  # of each weight, since a Newton step cannot see the pole at zero
VISIBLE_SOLVES = 1e-9  # of the solves that find what the candidate meters see on a large grid
FAINTEST_VISIBLE = 1e-6  # the share of a direction's variance below which no meter sees it
COVARIANCE_REFRESH = 0.01  # updates that cut the criterion to this have cancelled two digits
COVARIANCE_DOWNDATE_FLOOR = 1e-7  # below this, removing a meter by an update is mostly rounding
COVARIANCE_PIVOT_FLOOR = 1e-8  # a smaller Cholesky pivot has lost half its digits, so QR takes over
CHAIN_GUARD = 1e-15  # for each row, a few times the rounding error of an orthogonal factor
CUT_HEIGHT = 100  # no cut claims more times a good plan's criterion, to keep numbers in range
CUT_SLOPE = 1e-4  # of an average variance; slighter slopes only slow the solver
CUT_MARGIN = 2e-7  # of each variance, taken off a bound for the errors of the linear solver
