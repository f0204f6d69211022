apiVersion: 1
datasources:
  - name: Prometheus for phasord
    uid: phasord-prometheus
    type: prometheus
    access: proxy
    url: http://127.0.0.1:9090
    jsonData:
      timeInterval: 5s  # Prometheus's scrape interval, from which Grafana derives $__rate_interval
  - name: Signal history of phasord
    uid: phasord-history
    type: prometheus
    access: proxy
    url: http://127.0.0.1:9712/history  # the daemon itself, which answers a part of Prometheus's API
    jsonData:
      timeInterval: 5ms  # the finest step; left out, it is 15 s
      manageAlerts: false
