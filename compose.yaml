# The AppView with PostgreSQL and Redis. Settings come from .env; see docs/server/deployment.md.
name: coves-appview

services:
  appview:
    build: .
    restart: unless-stopped
    env_file: .env
    # These override env_file. All but ENV, HOST and PORT take their value from .env if it has one.
    environment:
      ENV: production
      HOST: 0.0.0.0
      PORT: "8081"
      APPVIEW_PUBLIC_URL: ${APPVIEW_PUBLIC_URL:?set it in .env}
      DATABASE_URL: ${DATABASE_URL:-postgres://coves@postgres/coves}
      # The password is given apart from the URL, so that none of its characters needs escaping.
      PGPASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
      REDIS_URL: ${REDIS_URL:-redis://redis}
      TRUST_PROXY: ${TRUST_PROXY:-true}
    # The port is published on loopback only, for a proxy on the host that provides TLS.
    ports:
      - 127.0.0.1:8081:8081
    depends_on:
      postgres:
        condition: service_healthy
      redis:
        condition: service_healthy

  postgres:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_USER: coves
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
    volumes:
      - postgres:/var/lib/postgresql/data
    healthcheck:
      # The check uses TCP, so that it fails while the image's temporary server sets the database up.
      test: pg_isready --host 127.0.0.1 --username coves
      interval: 5s
      retries: 12

  redis:
    image: redis:7
    restart: unless-stopped
    # Redis must forget nothing, or a token that has been used could pass again.
    command: redis-server --appendonly yes --appendfsync always --maxmemory-policy noeviction
    volumes:
      - redis:/data
    healthcheck:
      test: redis-cli ping | grep -q PONG
      interval: 5s
      retries: 12

volumes:
  postgres:
  redis:
