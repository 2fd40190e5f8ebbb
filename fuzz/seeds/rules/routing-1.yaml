defaults:
  select_by:
    - version
    - {header: X-SC-LB-Hint, metadata: hint}
