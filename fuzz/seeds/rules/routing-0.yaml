services:
  orders:
    routes:
      - match: {headers: {version: v2}}
        subset: {version: v2}
      - match: {path: {prefix: /reports}, methods: [GET]}
        service: reports
        timeout: 5m
      - split:
          - {weight: 90, subset: {version: v1}}
          - {weight: 10, subset: {version: v2}}
        split_by: {header: x-user-id}
