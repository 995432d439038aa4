"""What is run on each platform: a title for each check, and its tests as pytest names them.

`tests/foreign` is the folder `tests` beside this file. All others are the project's own.
"""

Checks = dict[str, list[str]]


def tests(file: str, *names: str) -> list[str]:
    """These tests of a file, or all of them."""
    return [f"tests/{file}::test_{name}" for name in names] or [f"tests/{file}"]


#: One of each kind of study, from one release or the other.
STORED = ("0.1.0/mpc", "0.1.0/chance", "0.1.0/batch", "0.2.0/pid", "0.2.0/risk", "0.2.0/experiment")

WINDOWS: Checks = {
    "The generated code against CasADi": [
        *tests("simulation/test_kernels.py"),
        *tests("simulation/test_exactness.py", "a_tank_that_is_fed_and_drained_by_three_stays_empty"),
        *tests("simulation/test_passes.py"),
    ],
    "The MPC against DAQP and do-mpc": [
        *tests("controllers/test_qp.py"),
        *tests(
            "controllers/test_mpc.py",
            "every_run_of_a_block_agrees_with_daqp",
            "engines_agree_with_input_rate_and_soft_limits_active",
        ),
    ],
    "sdc new, and sdc run to a report, in cp1252": tests(
        "foreign/test_session.py", "a_new_study_is_verified_and_reported_in_cp1252"
    ),
    "sdc evaluate --workers 2 against Linux": tests("foreign/test_numbers.py", "two_workers_give_the_same_numbers"),
    "Operating cases, with a choice of PID or MPC": tests(
        "foreign/test_session.py", "structures_are_chosen_between_over_operating_cases"
    ),
    "A rare limit with Events": tests(
        "studies/codesign/test_rare_limits.py", "an_overflow_once_in_ten_years_has_its_closed_form[28-subset]"
    ),
    "Records from files": [
        *tests("reading/test_code_page.py"),
        *tests("reading/test_files.py"),
        *tests("foreign/test_session.py", "a_study_replays_a_csv_file_as_excel_writes_it"),
    ],
    "A kill, a locked folder, Ctrl-C, --resume": tests(
        "foreign/test_session.py", "a_run_holds_its_folder_and_is_resumed_after_a_kill_and_after_ctrl_c"
    ),
    "A table that another program holds": tests("foreign/test_session.py", "a_table_that_is_held_stops_a_forced_run"),
    "Stored results of earlier releases": tests(
        "storage/test_samples.py",
        *(f"a_result_is_loaded_reported_and_compared_with_a_new_one[{each}]" for each in STORED),
        "an_unfinished_run_is_resumed_to_a_design_as_good_as_its_best",
    ),
    "sdc export as Python, C, FMU and CSV": [
        *tests(
            "cli/test_export.py",
            "each_format_replaces_an_export_and_nothing_else",
            "the_file_runs_without_sdc_and_makes_the_engines_moves",
        ),
        *tests("export/test_c.py", "a_stored_result_passes_its_self_test"),
        *tests("export/test_fmu.py", "a_stored_result_is_simulated[0.2.0/pid]"),
    ],
    "An FMU exported on Linux, with Zig's DLL": tests(
        "foreign/test_session.py", "an_fmu_from_linux_makes_the_moves_of_the_python_export"
    ),
    "A plant from an FMU": [
        *tests("model/fmu/test_variables.py", "resources_are_found", "derivatives_of_three_orders"),
        *tests(
            "model/fmu/test_runs.py",
            "each_run_feels_its_own_parameter",
            "only_the_runs_in_which_it_fails_are_lost",
            "a_single_run_says_what_the_fmu_said",
        ),
        *tests("model/fmu/test_studies.py", "workers_that_start_afresh_give_the_same_digits"),
    ],
    "The NMPC against do-mpc's figures": tests(
        "controllers/test_nmpc.py", "the_van_de_vusse_reactor_has_do_mpcs_costs", "no_run_depends_on_its_neighbours"
    ),
}

ARM: Checks = {
    "Every operation against CasADi": tests("simulation/test_kernels.py", "every_operation_matches_casadi"),
    "The exponential": [
        *tests(
            "simulation/test_kernels.py",
            "exp_is_right_to_a_few_roundings",
            "exp_does_not_hide_a_run_that_diverges",
        ),
        *tests("simulation/test_passes.py", "a_chain_of_exponentials_reuses_its_scratch_rows"),
    ],
    "Exactness to the last digit": tests("simulation/test_exactness.py"),
    "The integrators' order": tests("simulation/test_kernels.py", "order_of_convergence"),
    "The QP against DAQP": tests("controllers/test_qp.py"),
    "The closed loop against DAQP and do-mpc": tests(
        "controllers/test_mpc.py",
        "every_run_of_a_block_agrees_with_daqp",
        "engines_agree_with_input_rate_and_soft_limits_active",
    ),
    "An evaluation against x86-64": tests("foreign/test_numbers.py", "one_process_gives_the_same_numbers"),
}
