"""What each format's harder records mean, judged by worked values and by cases that are written two ways."""

import io
import zipfile

import numpy as np
import powerio
import pytest
from scipy.optimize import fsolve

from phasord.grid import InputError, read_network, solve_power_flow
from phasord.grid._network_solution import compare_with_stored
from phasord.grid.generators import read_machines
from phasord.grid.security import voltage_ratio
from phasord.grid.security._violations import LimitCheck
from tests.support.command import phasord
from tests.support.data import KUNDUR_SITE, ROOT, case, case_path

FILES = ROOT / "tests/data/networks"
KUNDUR = (KUNDUR_SITE / "kundur.m").read_text()
SECTIONS = (
    "bus load shunt generator line transformer area dc vsc table grid sections zone transfer owner facts"
)
SECTIONS += " switched gne motor"


def stored(name):
    return read_network(FILES / name)


@pytest.fixture
def read(tmp_path):
    def read(content, name="network"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_network(tmp_path / name)

    return read


def raw(**more):
    """Revision 33: a plant at bus 1 feeds a load at bus 2. Bus 3 is at 115 kV."""
    records = {
        "bus": "1,'A',230,3\n2,'B',230,1\n3,'C',115,1",
        "load": "2,'1',1,1,1,50,10",
        "generator": "1,'1',50,0",
        "line": "1,2,'1',0.01,0.1\n2,3,'1',0.01,0.1",
    } | more
    return "0,100,33\n\n\n" + "".join(f"{records.get(name, '')}\n0\n" for name in SECTIONS.split()) + "Q\n"


def with_solution(network):
    """The bus records of `raw`, with the voltages that this network solves to."""
    voltages = solve_power_flow(network).voltage_pu
    buses = zip(("1,'A',230,3", "2,'B',230,1", "3,'C',115,1"), voltages, strict=True)
    return "\n".join(f"{bus},1,1,1,{abs(v):.5f},{np.angle(v, deg=True):.4f}" for bus, v in buses)


def assert_same(ours, theirs):
    assert ours.branch_names == theirs.branch_names
    assert abs(ours.bus_admittance() - theirs.bus_admittance()).max() < 1e-9
    np.testing.assert_allclose(ours.buses.load_pu, theirs.buses.load_pu)


def magnitudes(network, **options):
    flow = solve_power_flow(network, **options)
    assert flow.converged
    return np.abs(flow.voltage_pu)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("psse35_system_wide_block.raw", "psse35_control_no_block.raw"),
        ("psse35.rawx", "psse35_control_no_block.raw"),
        ("statcom-out-of-service.raw", "plain.raw"),
        ("dangling-control-bus.raw", "plain.raw"),
        ("raw-correction-table/table.raw", "raw-correction-table/multiplied-out.raw"),
        ("matpower-statements/statements.m", "matpower-statements/worked_out.m"),
    ],
)
def test_two_ways_to_write_one_grid_read_alike(one, other):
    assert_same(stored(one), stored(other))
    assert stored(one).notices == ()


@pytest.mark.parametrize(
    ("name", "branches", "shunts_pu"),
    [
        ("psse_no_revision.raw", ("1-2-1", "2-3-1"), [0, 0, 0]),
        ("psse30.raw", ("1-2-1",), [0, 0]),
        ("raw-revision-30/grid.raw", ("1-2-1", "2-3-1"), [0, 0.3j, 0]),
        ("rev35-bare-last-zero.raw", ("1-2-1",), [0, 0]),
    ],
)
def test_each_revision_is_read_in_its_own_layout(name, branches, shunts_pu):
    network = stored(name)
    assert (network.branch_names, network.generator_names) == (branches, ("1-1",))
    assert network.buses.shunt_pu.tolist() == shunts_pu


def test_an_old_file_needs_one_pmu_and_not_three():
    assert phasord("place", FILES / "raw-revision-30/grid.raw", "--json").json()["buses"] == [2]


def test_a_header_that_contradicts_the_layout_is_refused(read):
    with pytest.raises(InputError, match="laid out as in revision 30"):
        read((FILES / "psse30.raw").read_text().replace(", 30,", ", 33,"))


def test_a_constant_current_load_draws_more_at_a_higher_voltage():
    network = stored("psse33_constant_current_load.raw")
    assert network.buses.load_pu[1] == pytest.approx(1.05)
    assert solve_power_flow(network).generator_power_pu[0].real == pytest.approx(1.05, abs=1e-5)


def test_voltage_dependent_loads_solve_as_a_general_root_finder_solves_them(read):
    network = read(raw(load="2,'1',1,1,1,50,10,60,20,70,-30"))

    def mismatch(parts):
        v = complex(*parts)
        left = v * np.conj((1 - v) / (0.01 + 0.1j)) - (
            0.5 + 0.1j + (0.6 + 0.2j) * abs(v) + (0.7 + 0.3j) * abs(v) ** 2
        )
        return left.real, left.imag

    flow = solve_power_flow(network)
    assert flow.voltage_pu[1] == pytest.approx(complex(*fsolve(mismatch, [1, 0])), abs=1e-8)
    assert flow.iterations <= 4  # as only an exact Jacobian allows


def test_a_correction_table_applies_to_its_own_winding():
    # The pairs are 0.1, 0.15 and 0.2 pu, and the table gives 1.25 at winding 1's ratio.
    assert stored("3w-correction-table.raw").branches.reactance_pu == pytest.approx(
        [0.075 * 1.25, 0.025, 0.125]
    )


def test_a_transformers_units_do_not_change_it(read):
    """On 50 MVA: 0.004 + j0.1 pu, which is 200 kW of load loss; and 0.001 - j0.004 pu, which is 50 kW."""
    per_unit = "2,3,0,'T',1,1,1,0.0005,-0.002\n0.008,0.2\n1.05\n0.98"
    nameplate = (
        f"2,3,0,'T',2,3,2,50e3,{np.hypot(0.001, 0.004)}\n200e3,{np.hypot(0.004, 0.1)},50\n241.5\n112.7"
    )
    network = read(raw(transformer=per_unit))
    assert_same(read(raw(transformer=nameplate)), network)
    series = 1 / (0.008 + 0.2j)
    two_port = [part[2] for part in network.branch_admittances()]
    across = -series / (1.05 * 0.98)
    assert two_port == pytest.approx([series / 1.05**2 + 0.0005 - 0.002j, across, across, series / 0.98**2])


@pytest.mark.parametrize("winding_2", ["1.0,0,0", "1.08,0,150"])
def test_a_winding_with_no_impedance_of_its_own_solves(read, winding_2):
    lines = (FILES / "3w-zero-arm.raw").read_text().split("\n")
    index = lines.index("0.01,0.1,100,0.02,0.2,100,0.03,0.3,100,1.0,0.0") + 2
    lines[index] = winding_2
    ratio = float(winding_2.split(",")[0])
    assert magnitudes(read("\n".join(lines)))[1] / ratio == pytest.approx(0.982, abs=1e-3)


@pytest.mark.parametrize(
    ("status", "closed"), [(3, [1, 1, 0]), (2, [1, 0, 1]), (4, [0, 1, 1]), (0, [0, 0, 0])]
)
def test_one_winding_may_be_out_of_service(read, status, closed):
    network = read((FILES / "raw-winding-out/grid.raw").read_text().replace("'T',3", f"'T',{status}"))
    assert network.branches.in_service[1:].tolist() == closed


def test_a_generator_holds_its_remote_bus_until_it_reaches_a_limit():
    network = stored("generator-remote-bus.raw")
    assert abs(solve_power_flow(network).voltage_pu[1]) == pytest.approx(1.02, abs=1e-6)
    loaded = network.with_buses(load_pu=2 * network.buses.load_pu)
    assert magnitudes(loaded, reactive_limits=True)[1] == pytest.approx(1.02, abs=1e-6)
    flow = solve_power_flow(
        loaded.with_generators(maximum_reactive_pu=np.array([1, 0.45])), reactive_limits=True
    )
    assert flow.generator_power_pu[1].imag == pytest.approx(0.45)
    assert abs(flow.voltage_pu[1]) < 1.02


def test_a_generator_at_a_load_bus_injects_with_a_warning(caplog):
    assert magnitudes(stored("raw-generator-at-load-bus/grid.raw"))[2] == pytest.approx(1.0685, abs=1e-4)
    assert "stand at a load bus" in caplog.text
    assert stored("raw-generator-at-load-bus/without.raw").notices == ()


def test_a_generators_step_up_transformer_is_kept(read):
    generators = read(raw(generator="1,'1',50,0,99,-99,1,0,200,0,0.25,0.003,0.12,1.025")).generators
    assert (generators.step_up_impedance_pu[0], generators.step_up_ratio[0]) == (0.003 + 0.12j, 1.025)


def test_a_dc_lines_converters_draw_reactive_power():
    """300 MW at the rectifier is 0.5964 kA. The power factor is about V / V0, with the angle in its range."""
    drawn_mva = 100 * stored("dc-line.raw").buses.load_pu[[0, 3]]
    assert drawn_mva.real == pytest.approx([300, -(300 - 5 * 0.5964**2)], abs=0.01)
    drop_kv = 2 * 3 / np.pi * 10 * 0.5964
    no_load_kv = 2 * 1.3505 * 230 * 0.85, (500 + drop_kv) / np.cos(np.radians(17))
    no_load_kv = max(no_load_kv[0], (503 + drop_kv) / np.cos(np.radians(15))), no_load_kv[1]
    assert np.abs(drawn_mva.real / drawn_mva) == pytest.approx(np.array([503, 500]) / no_load_kv, abs=2e-3)
    assert (drawn_mva.imag > 0).all()


@pytest.mark.parametrize(
    ("records", "notice", "drawn_mva"),
    [
        ({"facts": "'S',3,0,1,0,0,1.0,50"}, "FACTS devices", -30j),
        ({"motor": "3,'1',1,1,2,1,1,1,1,1,25,0,1,20"}, "induction machines", 21 + 8j),
        ({"vsc": "'V',1,0.5\n1,1,1,200,1\n3,2,1,40,1,0,0,0,0,0,1,50,-50"}, "VSC links", -40 - 12j),
        ({"gne": "'G','model',1,3,1,0,0\n1,1,3\n0.5"}, "user-written", 9 + 4j),
    ],
)
def test_a_device_becomes_the_injection_that_the_solution_shows(read, records, notice, drawn_mva):
    as_load = read(raw(load=f"2,'1',1,1,1,50,10\n3,'1',1,1,1,{drawn_mva.real},{drawn_mva.imag}"))
    network = read(raw(bus=with_solution(as_load), **records))
    assert 100 * network.buses.load_pu[2] == pytest.approx(drawn_mva, abs=0.05)
    assert not network.zero_injection()[2]
    (only,) = network.notices
    assert notice in only


def test_a_device_that_the_solution_does_not_bear_out_is_kept_and_reported(read):
    network = read(raw(bus=with_solution(read(raw())), motor="3,'1',1,1,2,1,1,1,1,1,25,0,1,20"))
    assert network.buses.load_pu[2].real == pytest.approx(0.2)
    assert "20 MVA at bus 3 (C)" in network.notices[-1]


def test_a_rating_in_amperes_is_judged_by_current():
    def loading_mva(network):
        voltage_pu = solve_power_flow(network).voltage_pu
        tight = network.with_branches(rating_mva=np.array([np.nan, 1.0]))
        return LimitCheck(tight, voltage_pu).intact.worst[0].value, abs(voltage_pu[2])

    (by_power, _), (by_current, voltage) = map(
        loading_mva, map(stored, ("plain.raw", "ratings-in-amperes.raw"))
    )
    assert by_current == pytest.approx(abs(5 + 1j) / voltage)
    assert by_current > 1.01 * by_power


def test_a_machine_that_cannot_be_modelled_is_passed_over(caplog):
    assert len(read_machines(FILES / "xl_equals_xd2.dyr", stored("psse35_control_no_block.raw"))) == 0
    assert "generator 1-1, xl" in caplog.text


def test_matpowers_own_statements_are_carried_out(read):
    assert case("case141").buses.load_pu.real.sum() * 10 == pytest.approx(11.94, abs=0.01)
    assert magnitudes(case("case141")).min() == pytest.approx(0.928, abs=1e-3)
    assert_same(read(KUNDUR.replace("1159", "2318/sqrt(4)")), read(KUNDUR))
    hidden = KUNDUR.replace("mpc.bus = [\n", "mpc.bus = [\n%{\n11 1 9 9 0 0 1 1 0 230 1 1.1 0.9;\n%}\n")
    unused = "fixed = 0; k = find(x);\nif fixed\n mpc.gen(k, PG) = 0;\nend\nmpc.gencost(:, 5) = rand(4);\n"
    assert_same(read(hidden + unused), read(KUNDUR))


def test_a_vector_group_turns_the_angles_and_changes_nothing_else():
    turned, plain = stored("vector-group-power-flow/dyn5.m"), stored("vector-group-power-flow/yy0.m")
    assert magnitudes(plain)[2] == pytest.approx(1.0087, abs=1e-4)
    for shift_deg in range(0, 360, 30):
        network = turned.with_branches(shift_rad=np.radians([0, 0, shift_deg]))
        assert magnitudes(network) == pytest.approx(magnitudes(plain))
    assert voltage_ratio(turned, solve_power_flow(turned).voltage_pu)[2] == pytest.approx(0.989, abs=1e-3)
    assert magnitudes(stored("vector-group-power-flow/meshed.m"))[5] == pytest.approx(0.9928, abs=1e-4)


def test_the_low_voltage_solution_is_never_accepted(read):
    network = stored("vector-group-power-flow/yy0.m")
    heavy = network.with_buses(load_pu=9 * network.buses.load_pu)
    assert magnitudes(heavy, start_pu=np.array([1, 0.9, 0.35 * np.exp(-0.9j)])) == pytest.approx(
        magnitudes(heavy)
    )
    boosting = "1,2,0,'1'\n0,0.1\n0.7\n1\n2,3,0,'1'\n0,0.1\n0.7\n1"
    assert magnitudes(read(raw(line="", transformer=boosting)))[2] > 2


def test_an_edited_solution_is_reported_with_its_worst_bus(read):
    assert read(KUNDUR).notices == ()
    assert "comes within 1e-06 pu" in compare_with_stored(read(KUNDUR))
    edited = read(KUNDUR.replace("1159", "1200"))
    assert "at 1 bus, most of all 41 MVA at bus 7" in edited.notices[0]
    assert "ends up to" in compare_with_stored(edited)
    moved = read(raw(bus=with_solution(read(raw())), generator="1,'1',50,0,99,-99,1.02"))
    assert "generator 1-1 (A) is set to 1.0200 pu, where the file stores 1.0000" in moved.notices[0]


def converted(text, form, folder):
    module = powerio.parse(io.StringIO(text), format="matpower")
    if form != "cgmes":
        return powerio.emit(module, form).text
    powerio.emit(module, form, folder / "model")
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as packed:
        for file in (folder / "model").iterdir():
            packed.write(file, file.name)
    return archive.getvalue()


@pytest.mark.parametrize("form", ["powerworld", "xiidm", "cgmes", "psse-rawx"])
def test_another_format_gives_the_same_solution(read, tmp_path, form):
    network = read(converted(case_path("case_ACTIVSg200").read_text(), form, tmp_path))
    assert sorted(magnitudes(network)) == pytest.approx(sorted(magnitudes(case("case_ACTIVSg200"))), abs=1e-5)


@pytest.mark.parametrize("form", ["powerworld", "xiidm", "cgmes"])
def test_a_gross_mismatch_refuses_a_format_that_is_read_on_trust(read, tmp_path, form):
    with pytest.raises(InputError, match=r"unbalanced at 1 bus, most of all 1,000 MVA at bus \d+.*RAW"):
        read(converted(KUNDUR.replace("1159", "159"), form, tmp_path))


def test_a_cgmes_folder_is_read_and_its_buses_go_by_their_mrid(tmp_path):
    converted(KUNDUR, "cgmes", tmp_path)
    network = read_network(tmp_path / "model")
    assert [network.find_bus(f"_{key}") for key in network.buses.identifier] == list(range(10))


@pytest.mark.slow
def test_pandapower_is_read_only_if_nothing_is_dropped(read):
    import pandapower.networks

    grid = pandapower.networks.case14()
    pandapower.runpp(grid, numba=False)
    network = read(pandapower.to_json(grid))
    assert magnitudes(network) == pytest.approx(grid.res_bus.vm_pu.to_numpy(), abs=1e-7)
    assert (network.notices, "comes within" in compare_with_stored(network)) == ((), True)
    pandapower.create_switch(grid, 0, 0, "l", closed=False)
    with pytest.raises(InputError, match="tables switch would be left out"):
        read(pandapower.to_json(grid))
