apiVersion: 1
datasources:
  - name: peroxd
    uid: peroxd
    type: influxdb
    access: proxy
    url: http://127.0.0.1:8086
    jsonData:
      # The 1.x database, or the 2.x bucket or 3 database.
      dbName: edge
      httpMode: POST
      # InfluxDB 2 and 3 take a token on their InfluxQL endpoint:
      # httpHeaderName1: Authorization
    # secureJsonData:
    #   httpHeaderValue1: Token $INFLUX_TOKEN
