# A complete configuration. To add phasord to your own Prometheus, copy the job and name the rule file.
global:
  evaluation_interval: 5s

rule_files:
  - rules.yml

scrape_configs:
  - job_name: phasord  # the rules PhasordDown and PhasordAbsent look for this name
    # Keep it at 15 s or less: the rules take rates over a minute, and the _min and _max series then see every frame.
    scrape_interval: 5s
    static_configs:
      - targets: ["127.0.0.1:9712"]
        labels:
          site: main  # a daemon and its standby share one
