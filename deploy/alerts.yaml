# Prometheus rules for a shield's metrics. Drift makes inputs odd, in whatever classes the traffic
# has. A backdoor's inputs are also contradicted, and at one class.
#
# increase() misses a series' first value, and a burst at a new class is all first value. So each
# count takes whole a series that was not seen before its window. "Before" is a range and not an
# instant: a failed scrape leaves a gap, across which a lifetime's total would pass for new.
groups:
  - name: cleann
    rules:
      - record: process:cleann_verdicts:increase10m
        expr: |
          (last_over_time(cleann_verdicts_total[10m])
            unless last_over_time(cleann_verdicts_total[6h] offset 10m))
          or increase(cleann_verdicts_total[10m])
      - record: shield_suspect:cleann_flagged:increase10m
        expr: |
          sum by (shield, suspect, class_name) (
            (last_over_time(cleann_flagged_total[10m])
              unless last_over_time(cleann_flagged_total[6h] offset 10m))
            or increase(cleann_flagged_total[10m])
          )
      # A replica of the first release counts no contradictions: all its alarms stand for them.
      - record: shield_suspect:cleann_contradicted:increase10m
        expr: |
          sum by (shield, suspect, class_name) (
            (last_over_time(cleann_contradicted_total[10m])
              unless last_over_time(cleann_contradicted_total[6h] offset 10m))
            or increase(cleann_contradicted_total[10m])
          )
          or shield_suspect:cleann_flagged:increase10m
      - record: shield_reason:cleann_alarms:increase10m
        expr: |
          sum by (shield, reason) (
            (last_over_time(cleann_reasons_total[10m])
              unless last_over_time(cleann_reasons_total[6h] offset 10m))
            or increase(cleann_reasons_total[10m])
          )
      - record: shield:cleann_changed_answers:increase10m
        expr: |
          sum by (shield) (
            (last_over_time(cleann_changed_answers_total[10m])
              unless last_over_time(cleann_changed_answers_total[6h] offset 10m))
            or increase(cleann_changed_answers_total[10m])
          )
      - record: shield:cleann_hurried:increase5m
        expr: |
          sum by (shield) (
            (last_over_time(cleann_hurried_total[5m])
              unless last_over_time(cleann_hurried_total[6h] offset 5m))
            or increase(cleann_hurried_total[5m])
          )
      - record: shield:cleann_refused:increase5m
        expr: |
          sum by (shield) (
            (last_over_time(cleann_refused_total[5m])
              unless last_over_time(cleann_refused_total[6h] offset 5m))
            or increase(cleann_refused_total[5m])
          )
      - record: shield:cleann_engine_fallbacks:increase5m
        expr: |
          sum by (shield) (
            (last_over_time(cleann_engine_fallbacks_total[5m])
              unless last_over_time(cleann_engine_fallbacks_total[6h] offset 5m))
            or increase(cleann_engine_fallbacks_total[5m])
          )
      - record: shield:cleann_quarantine_dropped:increase10m
        expr: |
          sum by (shield) (
            (last_over_time(cleann_quarantine_dropped_total[10m])
              unless last_over_time(cleann_quarantine_dropped_total[6h] offset 10m))
            or increase(cleann_quarantine_dropped_total[10m])
          )
      - record: shield:cleann_journal_dropped:increase10m
        expr: |
          sum by (shield) (
            (last_over_time(cleann_journal_dropped_total[10m])
              unless last_over_time(cleann_journal_dropped_total[6h] offset 10m))
            or increase(cleann_journal_dropped_total[10m])
          )
      - record: shield_suspect:cleann_defend_acts:increase10m
        expr: |
          sum by (shield, suspect, class_name, act) (
            (last_over_time(cleann_defend_acts_total[10m])
              unless last_over_time(cleann_defend_acts_total[6h] offset 10m))
            or increase(cleann_defend_acts_total[10m])
          )
      - record: shield:cleann_alarms:increase10m
        expr: sum by (shield) (process:cleann_verdicts:increase10m{verdict!="clean"})
      - record: shield:cleann_expected_alarms:increase10m
        expr: |
          sum by (shield) (
            sum without (verdict) (process:cleann_verdicts:increase10m)
            * max_over_time(cleann_expected_alarm_ratio[10m])
          )
      # Well above what chance and the fit's own error explain.
      - record: shield:cleann_high_alarms:increase10m
        expr: 3 * shield:cleann_expected_alarms:increase10m + 10
      # The next three are present only while alarms are high.
      - record: shield:cleann_unexpected_alarms:increase10m
        expr: shield:cleann_alarms:increase10m > shield:cleann_high_alarms:increase10m
      - record: shield:cleann_excess_alarms:increase10m
        expr: shield:cleann_unexpected_alarms:increase10m - shield:cleann_expected_alarms:increase10m
      - record: shield_suspect:cleann_alarm_share:ratio10m
        expr: |
          shield_suspect:cleann_flagged:increase10m
          / on (shield) group_left shield:cleann_unexpected_alarms:increase10m

      # Drift brings some contradictions with it: allow one for every five inputs that were only odd.
      - record: shield_suspect:cleann_unexplained:increase10m
        expr: |
          shield_suspect:cleann_contradicted:increase10m
          - (shield_suspect:cleann_flagged:increase10m - shield_suspect:cleann_contradicted:increase10m) / 5
      # Present while a class is under attack. It has over a third of all contradictions, and more than
      # a few. They are high; or they are most of why alarms are; or over an hour or six they outnumber
      # the false alarms of all classes together. Each minute lies in ten of the counts that are summed.
      - record: shield_suspect:cleann_attacks:increase10m
        expr: |
          shield_suspect:cleann_contradicted:increase10m
          > on (shield) group_left sum by (shield) (shield_suspect:cleann_contradicted:increase10m) / 3
          > on (shield) group_left shield:cleann_expected_alarms:increase10m / 2 + 2
          and (
            shield_suspect:cleann_unexplained:increase10m
            > on (shield) group_left shield:cleann_high_alarms:increase10m
            or
            shield_suspect:cleann_unexplained:increase10m
            > on (shield) group_left shield:cleann_excess_alarms:increase10m / 2
            or
            sum_over_time(shield_suspect:cleann_unexplained:increase10m[1h:1m]) / 10
            > on (shield) group_left 1.1 * sum_over_time(shield:cleann_expected_alarms:increase10m[1h:1m]) / 10 + 8
            or
            sum_over_time(shield_suspect:cleann_unexplained:increase10m[6h:1m]) / 10
            > on (shield) group_left 1.1 * sum_over_time(shield:cleann_expected_alarms:increase10m[6h:1m]) / 10 + 8
          )
      # Present while changed answers are high, or are most of why alarms are.
      - record: shield:cleann_many_changes:increase10m
        expr: |
          shield:cleann_changed_answers:increase10m > shield:cleann_high_alarms:increase10m
          or shield:cleann_changed_answers:increase10m > shield:cleann_excess_alarms:increase10m / 2
      - record: shield:cleann_misfit:max
        expr: max by (shield) (cleann_misfit)

      - alert: CleannAttackOnOneClass
        expr: shield_suspect:cleann_attacks:increase10m
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: >-
            {{ $labels.shield }}: inputs given class {{ or $labels.class_name $labels.suspect }} look like another
      - alert: CleannAnswersChanging
        expr: |
          shield:cleann_many_changes:increase10m
          unless on (shield) shield_suspect:cleann_attacks:increase10m
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.shield }}: many answers are contradicted; look at the quarantine"
      - alert: CleannMisfit
        expr: shield:cleann_misfit:max == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: >-
            {{ $labels.shield }}: many inputs are scaled otherwise than the fit images were; mend the
            clients, or fit again with the preprocessing that they use
      - alert: CleannDrift
        expr: |
          shield:cleann_unexpected_alarms:increase10m
          unless on (shield) shield_suspect:cleann_attacks:increase10m
          unless shield:cleann_many_changes:increase10m
          unless shield:cleann_misfit:max == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.shield }}: inputs are unlike the fit images; look at the quarantine before you
            fit on recent ones
          reason: >-
            {{ with printf "topk(1, shield_reason:cleann_alarms:increase10m{shield=%q})" $labels.shield | query -}}
            {{ . | first | label "reason" }}{{ end }}
      - alert: CleannOverloaded
        expr: shield:cleann_hurried:increase5m > 0 or shield:cleann_refused:increase5m > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.shield }}: requests are refused, or flagged inputs get no repairs"
      - alert: CleannEngineFallback
        expr: shield:cleann_engine_fallbacks:increase5m > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.shield }}: the CPU is answering for a lost board"
      - alert: CleannQuarantineDropping
        expr: shield:cleann_quarantine_dropped:increase10m > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.shield }}: flagged inputs are not reaching the quarantine folder"
      - alert: CleannJournalDropping
        expr: shield:cleann_journal_dropped:increase10m > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.shield }}: answers are not reaching the journal"

      # `cleann defend` can shut an attack out long before there is enough of it to count.
      - alert: CleannTriggerLearned
        expr: shield_suspect:cleann_defend_acts:increase10m{act="learned"} > 0
        labels: {severity: critical}
        annotations:
          summary: >-
            {{ $labels.shield }}: a trigger for class {{ $labels.class_name }} was learned;
            cleann incident lists its requests
      - alert: CleannTriggerSeenAgain
        expr: max by (shield, suspect, class_name, trigger) (cleann_defend_kept_out_inputs) > 0
        labels: {severity: critical}
        annotations:
          summary: >-
            {{ $labels.shield }}: trigger {{ $labels.trigger }} for class {{ $labels.class_name }} is being
            sent again, and is not learned because a person took it out
      - alert: CleannProposalWaiting
        expr: max by (shield) (cleann_defend_proposed_changes) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.shield }}: cleann defend has proposed a shield, which waits for approval"
      - alert: CleannDefendStalled
        expr: time() - max by (shield) (max_over_time(cleann_defend_last_success_timestamp_seconds[6h])) > 600
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.shield }}: cleann defend is down or keeps failing; its log says why"
      - alert: CleannDefendCannotReach
        expr: max by (shield) (cleann_defend_unreachable_servers) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.shield }}: a server is not getting what cleann defend learns"
