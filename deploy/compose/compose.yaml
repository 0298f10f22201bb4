# hibridge with a Prosody and a Mosquitto of its own. docs/deploy.md says what to put in `.env`.
name: hibridge

x-hardened: &hardened
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  hibridge:
    <<: *hardened
    image: hibridge:0.1.0
    build:
      context: ../..
      dockerfile: deploy/Dockerfile
    depends_on: [mosquitto, prosody]
    environment:
      API_TOKEN: ${API_TOKEN:?set it in .env}
      MQTT_PASSWORD: ${MQTT_PASSWORD:?set it in .env}
      XMPP_SECRET: ${XMPP_SECRET:?set it in .env}
    # Plain HTTP carries the token, so it stays on this machine.
    ports: ["127.0.0.1:8080:8080"]
    stop_grace_period: 30s
    volumes:
      - ./hibridge:/etc/hibridge:ro
      - hibridge:/data

  mosquitto:
    <<: *hardened
    image: docker.io/library/eclipse-mosquitto:2
    user: mosquitto
    entrypoint: [sh, /mosquitto/config/start.sh]
    command: []
    environment:
      DEVICE_PASSWORD: ${DEVICE_PASSWORD:?set it in .env}
      MQTT_PASSWORD: ${MQTT_PASSWORD:?set it in .env}
    ports: ["1883:1883"]
    volumes:
      - ./mosquitto:/mosquitto/config:ro
      - mosquitto:/mosquitto/data

  prosody:
    <<: *hardened
    build: prosody
    environment:
      ADMIN_PASSWORD: ${ADMIN_PASSWORD:?set it in .env}
      XMPP_SECRET: ${XMPP_SECRET:?set it in .env}
    ports: ["127.0.0.1:5222:5222"]
    volumes:
      - ./prosody:/etc/prosody:ro
      - prosody:/var/lib/prosody

volumes:
  hibridge:
  mosquitto:
  prosody:
