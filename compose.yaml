# The AppView with PostgreSQL and Redis. Settings come from .env; see docs/server/deployment.md.
name: coves-appview

services:
  appview:
    build: .
    restart: unless-stopped
    env_file: .env
    # These win over env_file. Only ENV, HOST and PORT cannot be set in .env.
    environment:
      ENV: production
      HOST: 0.0.0.0
      PORT: "8081"
      APPVIEW_PUBLIC_URL: ${APPVIEW_PUBLIC_URL:?set it in .env}
      DATABASE_URL: ${DATABASE_URL:-postgres://coves@postgres/coves}
      # Apart from the URL, where some characters would need escaping.
      PGPASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
      REDIS_URL: ${REDIS_URL:-redis://redis}
      TRUST_PROXY: ${TRUST_PROXY:-true}
    # Loopback only: a TLS proxy on the host stands in front.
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
      # Over TCP, since the server that initialises the database listens on its socket only.
      test: pg_isready --host 127.0.0.1 --username coves
      interval: 5s
      retries: 12

  redis:
    image: redis:7
    restart: unless-stopped
    # A replay mark that Redis forgets lets a used token pass again.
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
