"""The default choices that decide which jobs are sent.

Journals of the formats 1 and 2 know a job only by a hash of it, so they replay only under the choices of their release,
which ``_legacy`` keeps. A change that would alter their jobs gets a name here, and is turned off there.
"""

from dataclasses import dataclass, fields


@dataclass(frozen=True, kw_only=True)
class Defaults:
    """Each choice is named for what it does.

    Attributes:
        rewrites_matrix_gates: A differentiated gate with no definition becomes rotations, and so has a shift rule.
        chooses_encoding_tilts: Differentiated amplitudes are encoded in a basis that is chosen at each point.
        shifts_rotations_together: Commuting rotations of one angle are shifted as one gate where that pays.
        chooses_metric_method: The metric is measured directly where that is cheaper than by overlaps.
        pools_bases: Under a budget, a term is read from every basis that measures it.
        chunks_large_batches: A huge batch of points is measured a chunk at a time.
        fills_jobs_by_circuit: A job's rows are sorted by their circuit, which counts toward its payload.
        counts_calibration: Costs, budgets, limits and error bars cover a job's readout calibration.
        repeats_bindings: Where jobs have a price, uneven shots go in one job as repeated bindings.
        refines_levels: Where jobs are free, the borders between the levels of shots are optimized.
        weights_pilot: A target's pilot is split as a budget is, and not evenly.
        pools_repeated_runs: The bindings of one run count as one long run when its variance is estimated.
        stops_at_rounding: ``minimize`` stops when the gradient is zero to within its rounding.
        prices_steps: Adaptive shots start and grow by the price of a job.
        reserves_for_targets: A run under a ``TargetError`` keeps back the shots of a typical step for its last value.
        differences_along_parameters: A loss is differenced along the parameters, and not output by output.
        uses_hessian_products: Newton's method does without its matrix for many parameters.
        turns_by_first_row: The length of a step is judged from one row of the data, where angles are linear.
        confirms_minima: ``minimize`` takes a second look before it claims a minimum, and measures its value afresh.
        keeps_to_domains: Steps keep to the domains of angles and of the loss, and land exactly on bounds.
        resamples_losses: The errors of a loss come from resampled outputs, and hold its bias.
        affords_calibration: The least budget of a step of ``"auto"`` covers its job's calibration.
        shares_budget_within_call: A drop-in spends a budget once for a call, and not once for each circuit.
        passes_bounds: The drop-in optimizer keeps to its caller's bounds.
        bounds_few_shots: Error bars widen toward their bound where the shots are too few to show their own variance.
        keeps_bindings_long: Under gate twirling or extrapolation, a budget makes no binding too short for them.
        limits_repeats: Where a vendor may charge for each circuit, a budget at most doubles the circuits.
        counts_instructions: Jobs stay within IBM's limit on the instructions for one qubit.
        counts_each_circuit: The overhead of error cancellation is counted for each circuit on its own.
        measures_needed_columns: A Hessian's product measures only the columns that it needs, at any size.
        differences_few_outputs: A loss of far fewer outputs than parameters is differenced output by output.
    """

    rewrites_matrix_gates: bool
    chooses_encoding_tilts: bool
    shifts_rotations_together: bool
    chooses_metric_method: bool
    pools_bases: bool
    chunks_large_batches: bool
    fills_jobs_by_circuit: bool
    counts_calibration: bool
    repeats_bindings: bool
    refines_levels: bool
    weights_pilot: bool
    pools_repeated_runs: bool
    stops_at_rounding: bool
    prices_steps: bool
    reserves_for_targets: bool
    differences_along_parameters: bool
    uses_hessian_products: bool
    turns_by_first_row: bool
    confirms_minima: bool
    keeps_to_domains: bool
    resamples_losses: bool
    affords_calibration: bool
    shares_budget_within_call: bool
    passes_bounds: bool
    bounds_few_shots: bool
    keeps_bindings_long: bool
    limits_repeats: bool
    counts_instructions: bool
    counts_each_circuit: bool
    measures_needed_columns: bool
    differences_few_outputs: bool

    @classmethod
    def only(cls, *chosen: str) -> "Defaults":
        """The choices with just those turned on."""
        return cls(**{**dict.fromkeys((field.name for field in fields(cls)), False), **dict.fromkeys(chosen, True)})


CURRENT = Defaults.only(*(field.name for field in fields(Defaults)))
