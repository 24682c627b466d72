# The last stage's metrics hold every stage's counters, so one target is enough.
scrape_configs:
  - job_name: subbeam
    scrape_interval: 5s
    static_configs:
      - targets: ["127.0.0.1:9599"]
