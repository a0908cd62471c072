# Prometheus alert rules for the output of `piggyfs status --prometheus`.
groups:
  - name: piggyfs
    rules:
      - alert: PiggyfsDataLost
        expr: piggyfs_state{state="failed"} == 1
        labels: {severity: critical}
        annotations:
          summary: "Some files on {{ $labels.volume }} cannot be read"
          description: "Bring a missing node back if you can. 'piggyfs status' names the files."

      - alert: PiggyfsNoRedundancy
        expr: piggyfs_tolerance == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.volume }} cannot lose another node"

      - alert: PiggyfsNodeDown
        expr: piggyfs_node_state{state=~"missing|faulty"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} of {{ $labels.volume }} is {{ $labels.state }}"

      - alert: PiggyfsRepairStalled
        expr: >
          piggyfs_repair_pending_shards > 0
          and increase(piggyfs_repair_rebuilt_bytes_total[30m]) == 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.volume }} is missing shards, and nothing is rebuilding them"

      - alert: PiggyfsNodeErrors
        expr: >
          increase(piggyfs_node_checksum_errors_total[1h]) > 0
          or increase(piggyfs_node_io_errors_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} of {{ $labels.volume }} gave errors or damaged data"

      - alert: PiggyfsNearlyFull
        expr: piggyfs_available_bytes / piggyfs_size_bytes < 0.1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.volume }} has under 10% free"

      - alert: PiggyfsNotWritable
        expr: piggyfs_mounted == 0 or piggyfs_read_only == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.volume }} is not mounted, or is read-only"

      - alert: PiggyfsUnusable
        expr: piggyfs_dead_mount == 1 or piggyfs_trouble == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.volume }} has lost its daemon, or takes no changes"

      - alert: PiggyfsNoMetrics
        expr: absent(piggyfs_tolerance)
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "No piggyfs volume reports its state"
