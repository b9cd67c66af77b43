apiVersion: 1
datasources:
  - name: Waypost
    uid: waypost
    type: postgres
    url: postgres:5432
    user: waypost_grafana
    isDefault: true
    jsonData:
      database: waypost
      sslmode: disable
      postgresVersion: 1500
      # The default, 100, is all the connections that PostgreSQL has.
      maxOpenConns: 10
      maxIdleConns: 10
    secureJsonData:
      password: $ANALYST_PASSWORD
