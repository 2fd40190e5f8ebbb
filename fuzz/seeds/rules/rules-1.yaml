external_hosts: [api.example.com, "*.s3.example.com", "git.example.com:22"]
