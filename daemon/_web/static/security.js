// How far the grid is from voltage collapse, and what each outage would do.

import { ago } from "./clock.js";
import { badge, dim, joined, note, prose } from "./dom.js";
import { count, counted, fixed } from "./format.js";
import { linked, named } from "./site.js";
import { ageOf, facts, pagedTable, panel, resultPanel, switchedOff, table, toneOf } from "./widgets.js";

/** An alert is usual, and has a colour only once an outage is bad enough for an alarm. */
export const OPERATING_STATES = {
  normal: { tone: "", brief: "withstands any one outage", meaning: "within its limits, also after any one outage" },
  alert: {
    tone: "",
    brief: "an outage would break a limit",
    meaning: "within its limits, but an outage would break one",
  },
  emergency: {
    tone: "critical",
    brief: "emergency: a limit is broken",
    meaning: "a limit of the network file is broken",
  },
  extreme_emergency: {
    tone: "critical",
    brief: "emergency: load is lost",
    meaning: "limits are broken, and load is lost",
  },
  restorative: { tone: "critical", brief: "a part has no supply", meaning: "a part of the grid is without supply" },
};

export const securityView = {
  title: "Security",
  draw({ status }) {
    const message = status.messages.security;
    const lines = [{ signal: "system/load_margin_percent", label: "margin" }];
    const holds_s = status.on.security?.stale_after_s;
    return {
      above: [
        resultPanel(status, "security", message, { title: "Voltage stability", kind: "measured half" }, (one) =>
          margins(status, one),
        ),
        message && weakBuses(status, message),
        message?.contingencies && outages(status, message),
        switchedOff(status, ["security"]),
      ],
      plots:
        holds_s && status.has_history
          ? [{ id: "margin", title: "Load margin", unit: "%", decimals: 1, leastSpan: 5, holds_s, lines }]
          : [],
      span: { length_s: 3600 },
    };
  },
};

function margins(status, message) {
  const {
    operating_state: name,
    load_margin_percent,
    load_margin_mw,
    weakest_bus,
    violations,
    violation_count,
  } = message;
  const at = (bus) => bus != null && [" at ", linked(`bus:${bus}`)];
  const violation = ({ subject, value, limit }) => [linked(subject), dim(` ${against(value, limit)}`)];
  const more = violation_count > violations?.length && `and ${count(violation_count - violations.length)} more`;
  const { low, high } = message.load_margin_interval_percent ?? {};
  const tone = toneOf(status, ["voltage_stability"]);
  const margin = `${fixed(load_margin_percent, 1, " %")}, or ${fixed(load_margin_mw, 0, " MW")}`;
  return [
    "",
    facts([
      [
        "State",
        name && [
          badge(name.replace("_", " "), OPERATING_STATES[name].tone),
          dim(`: ${OPERATING_STATES[name].meaning}`),
        ],
      ],
      ["Limits broken", violation_count > 0 && joined([...violations.map(violation), more], "; ")],
      [
        "Load margin",
        [tone ? badge(margin, tone) : margin, dim(` (alarm under ${fixed(message.margin_limit_percent, 1)} %)`)],
      ],
      ["Between", low != null && `${fixed(low, 1)} and ${fixed(high, 1)} %`],
      ["Rests on", { scada: "PMUs and SCADA", assumed: "PMUs, and loads that are assumed" }[message.basis]],
      ["Reactive margin", [fixed(message.reactive_margin_mvar, 0, " Mvar"), at(weakest_bus)]],
      ["L index", [fixed(message.l_index, 3), at(message.l_index_bus), dim(" (1 at collapse)")]],
      ["Lowest V/V0", [fixed(message.voltage_ratio, 3), at(message.voltage_ratio_bus)]],
      [
        "Critical PMUs",
        message.critical_pmu_count != null && [
          count(message.critical_pmu_count),
          dim(" whose loss would leave a bus unobserved"),
        ],
      ],
    ]),
    message.reason && note(prose(message.reason)),
  ];
}

/** With enough decimals to tell the two apart. */
function against(value, limit) {
  let decimals = limit < 10 ? 3 : 0;
  while (decimals < 8 && fixed(value, decimals) === fixed(limit, decimals)) decimals++;
  return `${fixed(value, decimals)} against ${fixed(limit, decimals)}`;
}

function weakBuses(status, message) {
  const columns = {
    "Bus:": ({ bus }) => named(`bus:${bus}`),
    "Voltage, pu": ({ vm_pu }) => fixed(vm_pu, 3),
    "L index": ({ l_index }) => fixed(l_index, 3),
    "V/V0": ({ voltage_ratio }) => fixed(voltage_ratio, 3),
  };
  const heading = {
    id: "weak-buses",
    title: "Weakest buses",
    age: ageOf(status, "security", message.time),
    kind: "measured half",
  };
  return panel(heading, message.weak_buses?.length ? table(columns, message.weak_buses) : note("Not known now."));
}

function outages(status, message) {
  const subject = (one) => `branch:${one.branches.join("+")}`;
  const consequences = ({ violation_count, violations, islanded_buses, lost_load_mw, blinds }) => [
    violation_count > 0 && [`${counted(violation_count, "limit")} broken, worst at `, linked(violations[0].subject)],
    islanded_buses.length > 0 && `cuts off ${counted(islanded_buses.length, "bus", "es")}`,
    lost_load_mw > 0 && `${fixed(lost_load_mw, 0)} MW of load lost`,
    blinds?.length > 0 && `leaves ${counted(blinds.length, "bus", "es")} unobserved`,
  ];
  const verdict = (one) => {
    if (one.status === "did_not_converge") return badge("no solution", "critical");
    if (one.violation_count) return badge("insecure", toneOf(status, ["contingency"], subject(one)) || "warning");
    return badge(one.status === "islands" ? "splits the grid" : "secure", one.lost_load_mw ? "warning" : "");
  };
  const columns = {
    "Outage:": (one) => named(subject(one)),
    "Verdict:": verdict,
    "Load margin, %": (one) => (one.load_factor == null ? null : fixed(100 * (one.load_factor - 1), 1)),
    "Consequences:": (one) => (consequences(one).some(Boolean) ? joined(consequences(one), "; ") : null),
  };
  const { contingencies: ranked, contingencies_insecure: insecure, contingencies_studied: studied } = message;
  const listed = ranked.length < studied ? `; ${count(ranked.length)} are listed` : "";
  const subtitle = `${count(insecure)} insecure of ${count(studied)} studied ${ago(message.contingencies_time)}${listed}`;
  const age = { isStale: ageOf(status, "security", message.time).isStale };
  return panel({ id: "outages", title: "Worst outages", subtitle, age }, pagedTable("outages", columns, ranked));
}
