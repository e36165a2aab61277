# Prometheus rules for a shield's metrics. Drift makes inputs odd, in whatever classes the traffic
# has. A backdoor's inputs are also contradicted, and at one class.
#
# increase() misses a series' first value, and a burst at a new class is all first value. So each
# count below takes a series that is younger than its window whole.
groups:
  - name: cleann
    rules:
      - record: process:cleann_verdicts:increase10m
        expr: >
          (last_over_time(cleann_verdicts_total[10m]) unless cleann_verdicts_total offset 10m)
          or increase(cleann_verdicts_total[10m])
      - record: shield_suspect:cleann_flagged:increase10m
        expr: >
          sum by (shield, suspect) (
            (last_over_time(cleann_flagged_total[10m]) unless cleann_flagged_total offset 10m)
            or increase(cleann_flagged_total[10m])
          )
      # A replica of the first release counts no contradictions: all its alarms stand for them.
      - record: shield_suspect:cleann_contradicted:increase10m
        expr: >
          sum by (shield, suspect) (
            (last_over_time(cleann_contradicted_total[10m]) unless cleann_contradicted_total offset 10m)
            or increase(cleann_contradicted_total[10m])
          )
          or shield_suspect:cleann_flagged:increase10m
      - record: shield_reason:cleann_alarms:increase10m
        expr: >
          sum by (shield, reason) (
            (last_over_time(cleann_reasons_total[10m]) unless cleann_reasons_total offset 10m)
            or increase(cleann_reasons_total[10m])
          )
      - record: shield:cleann_changed_answers:increase10m
        expr: >
          sum by (shield) (
            (last_over_time(cleann_changed_answers_total[10m]) unless cleann_changed_answers_total offset 10m)
            or increase(cleann_changed_answers_total[10m])
          )
      - record: shield:cleann_alarms:increase10m
        expr: sum by (shield) (process:cleann_verdicts:increase10m{verdict!="clean"})
      - record: shield:cleann_expected_alarms:increase10m
        expr: >
          sum by (shield) (
            sum without (verdict) (process:cleann_verdicts:increase10m)
            * max_over_time(cleann_expected_alarm_ratio[10m])
          )
      # Well above what chance and the fit's own error explain.
      - record: shield:cleann_high_alarms:increase10m
        expr: 3 * shield:cleann_expected_alarms:increase10m + 10
      # The next three are present only while they are high.
      - record: shield:cleann_unexpected_alarms:increase10m
        expr: shield:cleann_alarms:increase10m > shield:cleann_high_alarms:increase10m
      - record: shield_suspect:cleann_alarm_share:ratio10m
        expr: >
          shield_suspect:cleann_flagged:increase10m
          / on (shield) group_left shield:cleann_unexpected_alarms:increase10m
      - record: shield_suspect:cleann_attacks:increase10m
        expr: >
          shield_suspect:cleann_contradicted:increase10m
          > shield_suspect:cleann_flagged:increase10m / 2
          > on (shield) group_left shield:cleann_high_alarms:increase10m
          > on (shield) group_left sum by (shield) (shield_suspect:cleann_contradicted:increase10m) / 2

      - alert: CleannAttackOnOneClass
        expr: shield_suspect:cleann_attacks:increase10m
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.shield }}: inputs given class {{ $labels.suspect }} look like another"
      - alert: CleannAnswersChanging
        expr: >
          shield:cleann_changed_answers:increase10m > shield:cleann_high_alarms:increase10m
          unless on (shield) shield_suspect:cleann_attacks:increase10m
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.shield }}: many answers are contradicted; look at the quarantine"
      - alert: CleannDrift
        expr: >
          shield:cleann_unexpected_alarms:increase10m
          unless on (shield) shield_suspect:cleann_attacks:increase10m
          unless shield:cleann_changed_answers:increase10m > shield:cleann_high_alarms:increase10m
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.shield }}: inputs are unlike the fit images; fit on recent ones"
          reason: >-
            {{ with printf "topk(1, shield_reason:cleann_alarms:increase10m{shield=%q})" $labels.shield | query -}}
            {{ . | first | label "reason" }}{{ end }}
      - alert: CleannOverloaded
        expr: >
          sum by (shield) (increase(cleann_hurried_total[5m])) > 0
          or sum by (shield) (increase(cleann_refused_total[5m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.shield }}: requests are refused, or flagged inputs get no repairs"
      - alert: CleannEngineFallback
        expr: >
          sum by (shield) (
            (cleann_engine_fallbacks_total unless cleann_engine_fallbacks_total offset 5m)
            or increase(cleann_engine_fallbacks_total[5m])
          ) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.shield }}: the CPU is answering for a lost board"
      - alert: CleannQuarantineDropping
        expr: >
          sum by (shield) (
            (cleann_quarantine_dropped_total unless cleann_quarantine_dropped_total offset 10m)
            or increase(cleann_quarantine_dropped_total[10m])
          ) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.shield }}: flagged inputs are not reaching the quarantine folder"
