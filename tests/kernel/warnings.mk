WARNINGS = -Wall -Wextra -Wshadow -Werror -O1 -g
